"""A private Ray that listens on loopback only, contacts nothing and leaves nothing behind.

With its defaults Ray binds to the outside interface, asks cloud metadata services where it runs,
joins whichever cluster it finds and shares one token among all of a user's runs. `private_ray`
prevents that for a local run, by environment variables and by replacing some of Ray's internals.
The raylet is Ray's process that manages a node.
"""

import importlib
import logging
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from creditsim.errors import InputError, RunStopped
from creditsim.execution.ray import reaper
from creditsim.execution.ray.listeners import loopback_only
from creditsim.execution.threads import ONE_THREAD, environment
from creditsim.system.processes import home_variable, start_detached, temp_folder_for_sockets
from creditsim.system.resources import address_space_left, available_memory
from creditsim.system.signals import uninterrupted
from creditsim.task.gpus import emulated_gpus

RESULTS_IN_THE_REPLY = dict.fromkeys(
    ("RAY_max_direct_call_object_size", "RAY_task_rpc_inlined_bytes_limit"), str(256 * 2**20)
)
"""Workers get these settings. A larger result passes through the object store, and Ray ends a
process that reads from the store, or frees what it has read, once the raylet has died."""

TRACED = "2.61"
"""Every socket of this release of Ray was traced under these settings."""
JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"
WAITING = "import os, time\nparent = os.getppid()\nwhile os.getppid() == parent: time.sleep(1)"
_NICENESS = {"RAY_worker_niceness": "3"}
"""A worker gets a third of a core that another program wants. At Ray's 15 it gets a thirtieth."""

# Ray adds about 70 characters for its sockets, whose whole path may have 103.
_LONGEST_TEMP_PATH = 16
_UNUSED_PORT = 9
"""This port should get nothing. It is the discard service's, which no ordinary user can take."""
_FATAL_LINE = re.compile(r"(?:what\(\):|Check failed:) +([^\[\n]+)")
_MIN_ADDRESS_SPACE = 2 * 2**30
"""Ray's threads reserve this much. With less, its start hangs or crashes this process."""
_NO_SERVICE = -1
_AGENT_PORTS = {
    "METRICS_AGENT_PORT_NAME": _NO_SERVICE,
    "METRICS_EXPORT_PORT_NAME": _NO_SERVICE,
    "DASHBOARD_AGENT_LISTEN_PORT_NAME": _NO_SERVICE,
    "RUNTIME_ENV_AGENT_PORT_NAME": _UNUSED_PORT,
}


def ray_is_running() -> bool:
    """Say whether `ray.init` has been called in this process, by the user or by us."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


@contextmanager
def private_ray(cpus: int, modules: Sequence[str] = ()) -> Iterator[None]:
    """Run a private Ray for the `with` block. Its workers import `modules` as they start."""
    if (left := address_space_left()) < _MIN_ADDRESS_SPACE:
        raise InputError(
            f"Ray needs at least {_MIN_ADDRESS_SPACE / 2**30:g} GiB of address space to start, and "
            f"`ulimit -v` or `ulimit -d` leaves {left / 2**30:.1f} GiB. Raise the limit."
        )
    import ray

    with private_settings() as folder:
        with (
            loopback_only(folder),
            starting_processes(folder),
            environment(RESULTS_IN_THE_REPLY),
            environment({"RAY_preload_python_modules": ",".join(modules) or None}),
            _without_cluster_services(),
            _with_a_store_that_fits(),
            _explaining_a_failed_start(folder),
            uninterrupted(),
        ):
            ray.init(
                address="local",
                num_cpus=cpus,
                num_gpus=emulated_gpus() or None,
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.ERROR,
                _temp_dir=str(folder),
            )
        yield


def private_ray_is_whole() -> bool:
    node = importlib.import_module("ray._private.worker")._global_node
    return bool(node.remaining_processes_alive())


def outliving_the_raylet() -> dict[str, str]:
    """Give the variable that lets the driver outlive the raylet, Ray's manager of a node.

    Ray ends a process that finds the raylet gone, unless the process with this id lives. By default
    that is its parent, which a run under nohup has lost.
    """
    return {"RAY_RAYLET_PID": str(os.getpid())}


def without_ray_chatter() -> AbstractContextManager[object]:
    """Silence the pages that Ray prints about every dead worker among the results.

    Joining must not depend on this hook, so a Ray that lacks it goes on printing them.
    """
    with suppress(ImportError):
        if hasattr(worker := importlib.import_module("ray._private.worker"), "print_to_stdstream"):
            return _replacing(worker, print_to_stdstream=_discard)
    return nullcontext()


@contextmanager
def private_settings() -> Iterator[Path]:
    """Set Ray up with loopback, a fresh token and a temp folder, and give that folder.

    Whatever Ray starts in the folder ends with the `with` block.
    """
    if not (ray_version := version("ray")).startswith(f"{TRACED}."):
        raise InputError(
            f"Ray {ray_version} is installed, and only Ray {TRACED} is known to keep a local run "
            f"off the network. Install 'ray=={TRACED}.*', join a cluster with --address, or use "
            "--workers 0."
        )
    # Imported before the environment changes, so that a Ray which the user starts later in this
    # process is not left with our settings.
    from ray._private import ray_constants

    with ExitStack() as cleanup:
        folder = cleanup.enter_context(_temp_folder())
        cleanup.callback(_reload_ray_settings)
        cleanup.enter_context(environment(_private_variables()))
        read_on_import = {"ENABLE_RAY_CLUSTER": False, "RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}
        cleanup.enter_context(_replacing(ray_constants, **read_on_import))
        _reload_ray_settings()
        cleanup.callback(_stop, folder)
        yield folder


def starting_processes(folder: Path) -> AbstractContextManager[None]:
    """Set the environment that Ray's own processes are to inherit."""
    paths = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return environment({**ONE_THREAD, home_variable(): str(folder), "PYTHONPATH": paths})


@contextmanager
def _without_cluster_services() -> Iterator[None]:
    """Keep Ray from starting five processes that take seconds, and have no switch in `ray.init`.

    The API server is the dashboard's, and runs even with the dashboard off, for usage statistics.
    A raylet must have its two agents, so each is replaced by a process that only waits.
    """
    node = importlib.import_module("ray._private.node").Node
    services = importlib.import_module("ray._private.services")
    core = importlib.import_module("ray._raylet")
    start_raylet = node.start_raylet

    def start_without_agents(ray_node: Any, *arguments: Any, **options: Any) -> None:
        # The raylet waits until its agents have said where they listen.
        for name, port in _AGENT_PORTS.items():
            core.persist_port(
                ray_node.get_session_dir_path(), ray_node.node_id, getattr(core, name), port
            )
        with _replacing(
            services, _build_python_executable_command_memory_profileable=_idle_command
        ):
            start_raylet(ray_node, *arguments, **options)

    unused = dict.fromkeys(("start_monitor", "start_log_monitor", "start_api_server"), _discard)
    with _replacing(node, start_raylet=start_without_agents, **unused):
        yield


def _with_a_store_that_fits() -> AbstractContextManager[None]:
    """Cap the object store, which Ray sizes with no regard to Slurm's grant or `ulimit -v`.

    Giving `object_store_memory` would turn off Ray's own caps, for a small /dev/shm and for a Mac.
    """
    from ray._private import ray_constants as constants

    share = int(available_memory() * constants.DEFAULT_OBJECT_STORE_MEMORY_PROPORTION)
    size = max(share, constants.OBJECT_STORE_MINIMUM_MEMORY_BYTES)
    most = min(size, constants.DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES)
    return _replacing(constants, DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES=most)


@contextmanager
def _explaining_a_failed_start(folder: Path) -> Iterator[None]:
    """Stop the run with the cause, and at once if the raylet dies, for which Ray waits 30 s."""
    node = importlib.import_module("ray._private.node").Node
    services = importlib.import_module("ray._private.services")
    start_raylet, get_node = node.start_raylet, services.get_node
    started: list[Any] = []

    def start_and_note(ray_node: Any, *arguments: Any, **options: Any) -> None:
        started.append(ray_node)
        start_raylet(ray_node, *arguments, **options)

    def get_node_unless_dead(*arguments: object) -> Any:
        if dead := [name for ray_node in started for name, _ in ray_node.dead_processes()]:
            raise ChildProcessError(f"its {dead[0]} has died")
        return get_node(*arguments)

    try:
        with (
            _replacing(node, start_raylet=start_and_note),
            _replacing(services, get_node=get_node_unless_dead),
        ):
            yield
    except Exception as error:  # Ray raises the base class too.
        logs = (path.read_text("utf-8", "replace") for path in folder.glob("*/logs/*.err"))
        logged = _FATAL_LINE.search("\n".join(logs))
        cause = logged[1] if logged else str(error).strip().partition("\n")[0]
        raise RunStopped(
            f"Ray cannot start ({cause.rstrip('. ')}). Look at the limits in `ulimit -a` and the "
            f"room in {folder.parent}, or run without Ray by --workers 0."
        ) from error


def _idle_command(*arguments: object) -> list[str]:
    """Give the command for a process that only waits until the raylet, its parent, has ended.

    Waiting for its input to close would not do: Windows gets no pipe there.
    """
    return [sys.executable, "-ISc", WAITING]


@contextmanager
def _replacing(owner: object, **attributes: object) -> Iterator[None]:
    """Replace attributes during the `with` block.

    It raises if Ray no longer has one of them, so that no safeguard lapses unseen.
    """
    before = {name: getattr(owner, name) for name in attributes}
    try:
        for name, value in attributes.items():
            setattr(owner, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(owner, name, value)


@contextmanager
def _temp_folder() -> Iterator[Path]:
    parent = temp_folder_for_sockets(_LONGEST_TEMP_PATH)
    folder = Path(tempfile.mkdtemp(prefix="csim-", dir=parent))
    command = [sys.executable, "-P", reaper.__file__, str(os.getpid()), str(folder)]
    with start_detached(command) as watcher:
        try:
            # Without this file in its home folder, a head asks the metadata services where it is.
            (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            watcher.kill()


def _discard(*arguments: object, **options: object) -> None:
    pass


def _private_variables() -> dict[str, str | None]:
    return {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Despite its name, it binds Linux to loopback.
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{_UNUSED_PORT}/",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_AUTH_TOKEN_PATH": None,
        "RAY_ADDRESS": None,
        "RAY_REDIS_ADDRESS": None,
        JOB_CONFIG: None,  # Its runtime environment would wait for an agent that we do not start.
        **{name: os.environ.get(name, ours) for name, ours in _NICENESS.items()},
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        # No record of each call, which is for the dashboard and slows the exit.
        "RAY_task_events_report_interval_ms": "0",
        **outliving_the_raylet(),
        "PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT"),  # Listed to undo Ray's change.
    }


def _reload_ray_settings() -> None:
    """Make Ray's core read its settings and its token from the environment again: it keeps them."""
    core = importlib.import_module("ray._raylet")
    core.Config.initialize("")
    core.AuthenticationTokenLoader.instance().reset_cache()


def _stop(folder: Path) -> None:
    import ray

    # Listed before the shutdown, which orphans the workers and agents.
    ours = reaper.ray_processes(os.getpid(), str(folder))
    ray.shutdown()
    reaper.end(ours)
