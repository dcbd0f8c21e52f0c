"""The task `simulation`: a study of the user's own functions. It knows nothing of credit."""
