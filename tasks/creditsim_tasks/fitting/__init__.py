"""What the tasks that fit PD models share: splits, tuning, calibration and metrics."""
