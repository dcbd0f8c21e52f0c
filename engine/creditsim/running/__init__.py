"""One run from start to end: keys, planning, estimating and launching."""
