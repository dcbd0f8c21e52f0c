"""The public face of the engine. Each function and method here only hands on.

Those that start work, or draw, import what they need when called, so that reading a run is quick.
"""

from creditsim.api.many_runs import Runs
from creditsim.api.opening import compare_runs, open_run, query
from creditsim.api.reading import Run
from creditsim.api.running import check_library, check_memory, estimate, plan, run
from creditsim.api.simulating import simulate

__all__ = [
    "Run",
    "Runs",
    "check_library",
    "check_memory",
    "compare_runs",
    "estimate",
    "open_run",
    "plan",
    "query",
    "run",
    "simulate",
]
