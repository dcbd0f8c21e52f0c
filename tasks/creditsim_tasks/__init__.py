"""Credit risk: the tasks that the engine runs, and their formulas.

The public modules are `irb`, `portfolio` and `recovery`, each with what its `__all__` lists. All
others are private.
"""
