"""Models that the user brings: estimators, and columns of PDs or scores."""
