"""What the learners derive from the training columns: profiles, bins, scales and sparse forms."""
