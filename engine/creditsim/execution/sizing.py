"""How many workers this machine holds."""

from creditsim.system.resources import available_memory, usable_cores

RAY_BYTES = 600 * 2**20
"""Ray's own processes take this much memory."""


def workers_that_fit(worker_bytes: int, shared_bytes: int) -> int:
    by_memory = (available_memory() - RAY_BYTES - shared_bytes) // worker_bytes
    return max(1, min(usable_cores(), by_memory))
