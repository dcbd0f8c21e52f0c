"""What each feature does to a model: the units that measure it, and their views."""
