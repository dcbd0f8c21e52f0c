"""A unit's key: a hash of all that decides its result, and of nothing else.

Changing anything here changes every key, and so orphans every stored result. To add a setting
without changing a key, see `creditsim.spec.settings_for_key`.
"""

from creditsim.hashing import digest, hash_text, numbered_hashes
from creditsim.task.design import Device, Settings
from creditsim.task.gpus import emulated_gpus


def draw_key(task: str, version: int, data_hash: str | None, seed: int, draw: Settings) -> str:
    return digest(task, version, data_hash, seed, draw)


def family_key(settings: Settings, device: Device) -> str:
    """Give the key of a model on a device, whatever data it is fitted on."""
    return digest(settings, "emulated" if device == "cuda" and emulated_gpus() else device)


def job_key(draw: str, family: str, needs: str | None) -> str:
    """Give a job's key, from those of its draw, its family and the unit that it needs."""
    return digest(draw, family, needs)


def unit_key(job: str, replicate: int) -> str:
    """Give the key of one replicate of a job. It skips JSON, since a plan may hold millions."""
    return hash_text(f"{job}/{replicate}")


def unit_keys(job: str, count: int) -> list[str]:
    """Give the keys of a job's first `count` replicates."""
    return numbered_hashes(f"{job}/", count)
