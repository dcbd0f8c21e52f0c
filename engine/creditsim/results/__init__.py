"""Reading a run: its views, statistics and exports."""
