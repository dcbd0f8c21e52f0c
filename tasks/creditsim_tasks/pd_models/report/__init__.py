"""The chapters of every run, and the `Context` that the blocks' chapters share with them."""
