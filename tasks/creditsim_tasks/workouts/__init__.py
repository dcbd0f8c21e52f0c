"""What the two recovery tasks share: losses by month, and the completion of open cases."""
