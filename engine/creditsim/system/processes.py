"""Starting other processes, and the commands that we print for the user's shell."""

import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from creditsim.errors import InputError


def home_variable() -> str:
    """Name the environment variable from which Python takes the home folder."""
    return "USERPROFILE" if sys.platform == "win32" else "HOME"


def temp_folder_for_sockets(longest: int) -> str:
    """Give the temp folder, or /tmp if its path is too long for a socket. Windows needs none."""
    usual = tempfile.gettempdir()
    return usual if sys.platform == "win32" or len(usual) <= longest else "/tmp"


def start_detached(command: list[str]) -> subprocess.Popen[bytes]:
    """Start a silent process that neither Ctrl-C nor a closed terminal reaches."""
    options: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
    else:
        options["start_new_session"] = True
    return subprocess.Popen(command, **options)


def shell_command(arguments: Iterable[object]) -> str:
    """Quote a command so that the user can paste it into this system's shell.

    Parameters
    ----------
    arguments : iterable
        Its words.

    Returns
    -------
    str
        The command.

    Examples
    --------
    >>> from creditsim.cli import shell_command
    >>> shell_command(["creditsim", "run", "loans.yaml"])
    'creditsim run loans.yaml'
    """
    words = [str(argument) for argument in arguments]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def check_library(module: str) -> None:
    """Refuse PyTorch where `make demo` has left it out, and XGBoost or LightGBM on a Mac that
    lacks the OpenMP runtime."""
    if module == "torch":
        if find_spec(module) is None:
            raise InputError(
                "this needs PyTorch, which is not installed. `make demo` leaves it out, and "
                "`make install` adds it."
            )
    elif sys.platform == "darwin":
        try:
            import_module(module)
        except Exception as error:
            if "libomp" not in str(error):
                raise
            raise InputError(
                f"{module} cannot load, because this Mac lacks the OpenMP runtime. Install it "
                "with: brew install libomp"
            ) from None
