"""The task `elbe`: ELBE and LGD in-default by month in default, with bootstrap intervals."""
