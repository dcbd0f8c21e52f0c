"""All that knows Ray: the cluster, the private Ray and the actors."""
