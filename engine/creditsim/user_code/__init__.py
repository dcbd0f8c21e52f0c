"""A user's own functions and classes: what they use, and how they reach the workers."""
