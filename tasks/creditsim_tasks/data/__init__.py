"""Loan data: users' files and the synthetic bank."""
