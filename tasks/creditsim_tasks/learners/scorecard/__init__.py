"""A logit on weight-of-evidence bins, and the search for those bins."""
