"""Means, intervals and tests over replicates that may overlap."""
