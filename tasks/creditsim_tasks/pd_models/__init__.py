"""The task `pd_models`: compare default-probability models over resamples of a loan book."""
