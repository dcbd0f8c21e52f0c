"""Experiment specs: their schema, and reading them from YAML."""
