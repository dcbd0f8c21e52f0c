"""Credit risk for creditsim: its tasks, and their formulas as plain functions."""
