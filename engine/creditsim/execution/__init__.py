"""Computing units: in this process or on Ray actors."""
