"""The task `elbe_forecast`: a cohort's ELBE curve from unemployment, under scenarios."""
