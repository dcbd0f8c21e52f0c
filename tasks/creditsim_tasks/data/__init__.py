"""Loan data: users' files and the synthetic books. Start at `source.py`."""
