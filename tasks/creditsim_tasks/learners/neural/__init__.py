"""Neural networks, and their trainers."""
