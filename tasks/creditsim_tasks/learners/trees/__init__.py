"""Trees, forests and boosting, with their kernel."""
