"""Making a benchmark's own task known to creditsim."""

import os
import sys
from pathlib import Path


def register_task(folder: Path, name: str, target: str) -> None:
    """For this process and those that it starts. `target` is `module:Class`, beside this file."""
    record = folder / f"{name}-0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 0\n")
    (record / "entry_points.txt").write_text(f"[creditsim.tasks]\n{name} = {target}\n")
    sys.path.append(str(folder))
    paths = [str(folder), str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
