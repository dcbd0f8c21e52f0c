"""Reading what the units stored: their PDs, and what follows from those for every run."""
