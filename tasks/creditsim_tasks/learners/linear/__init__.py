"""Logistic regressions, and the solver that they share."""
