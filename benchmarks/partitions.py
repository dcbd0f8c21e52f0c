"""Ten stratified 80/20 partitions, six models, fixed settings."""

from pd_race import FIXED, race

if __name__ == "__main__":
    race(__doc__, FIXED, replicates=10, rows=None, required=6.5)
