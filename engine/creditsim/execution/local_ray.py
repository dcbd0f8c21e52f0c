"""A private Ray that listens on loopback only, contacts nothing and leaves nothing behind.

With its defaults Ray binds to the outside interface, asks cloud metadata services where it runs,
joins whichever cluster it finds and shares one token among all of a user's runs.
"""

import importlib
import logging
import os
import secrets
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import psutil

from creditsim.execution.threads import ONE_THREAD, environment

# Ray adds about 70 characters for its sockets, whose whole path may have 103.
_LONGEST_TEMP_PATH = 16
_EXIT_GRACE_SECONDS = 2


def ray_is_running() -> bool:
    """Whether the user has called `ray.init`."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


@contextmanager
def private_ray(cpus: int) -> Iterator[None]:
    with ExitStack() as cleanup:
        short_enough = len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH
        folder = Path(tempfile.mkdtemp(prefix="csim-", dir=None if short_enough else "/tmp"))
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        # Imported before the environment changes, so that a Ray which the user starts later in
        # this process is not left with our settings.
        import ray
        from ray._private import ray_constants

        cleanup.callback(_reload_ray_settings)
        cleanup.enter_context(environment(_private_settings()))
        read_on_import = {"ENABLE_RAY_CLUSTER": False, "RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}
        for name, value in read_on_import.items():
            cleanup.enter_context(mock.patch.object(ray_constants, name, value))
        _reload_ray_settings()
        cleanup.callback(_stop, folder)
        # This file in the home folder is all that keeps the head from the metadata services.
        (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        inherited = {
            **ONE_THREAD,
            "HOME": str(folder),
            "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        }
        with environment(inherited), keeping_sigterm_handler():
            ray.init(
                address="local",
                num_cpus=cpus,
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.ERROR,
                _temp_dir=str(folder),
            )
        yield


@contextmanager
def keeping_sigterm_handler() -> Iterator[None]:
    """`ray.init` installs a handler that exits at once, in place of the program's own."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def _private_settings() -> dict[str, str | None]:
    return {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Despite its name, it binds Linux to loopback.
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_AUTH_TOKEN_PATH": None,
        "RAY_ADDRESS": None,
        "RAY_REDIS_ADDRESS": None,
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT"),  # Listed to undo Ray's change.
    }


def _reload_ray_settings() -> None:
    """Ray's core reads its settings and its token from the environment once, and keeps them."""
    core = importlib.import_module("ray._raylet")
    core.Config.initialize("")
    core.AuthenticationTokenLoader.instance().reset_cache()


def _stop(folder: Path) -> None:
    import ray

    # Listed before the shutdown, which orphans the workers and agents.
    ours = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(str(folder) in argument for argument in child.cmdline()):
                ours += [child, *child.children(recursive=True)]
    ray.shutdown()
    for process in ours:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(ours, timeout=_EXIT_GRACE_SECONDS)
