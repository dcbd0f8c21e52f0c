"""The `creditsim` command. Results go to standard output, all else to standard error.

The names in `__all__` are for the commands that a package adds.
"""

import io
import os
import sys
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from creditsim.cli import reading, running
from creditsim.cli.options import FormatOption, SetOption
from creditsim.cli.output import Format, note, print_table
from creditsim.cli.running import ExitCode
from creditsim.errors import InputError, RunStopped
from creditsim.startup import collect_garbage_less_often
from creditsim.system.processes import shell_command

__all__ = ["Format", "FormatOption", "SetOption", "note", "print_table", "shell_command"]

_COMMANDS = (
    running.run,
    running.plan,
    reading.status,
    reading.summary,
    reading.compare,
    reading.report,
    reading.query,
    reading.export,
    reading.replay,
    running.examples,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"creditsim {version('creditsim')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Run credit-risk simulation studies on Ray, and query their results."""


def application() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for command in _COMMANDS:
        app.command()(command)
    for plugin in entry_points(group="creditsim.commands"):
        app.command(plugin.name)(plugin.load())
    return app


def main() -> None:
    collect_garbage_less_often()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        application()(prog_name="creditsim")
    except (InputError, RunStopped) as error:
        note(f"Error: {error}")
        sys.exit(ExitCode.BAD_INPUT if isinstance(error, InputError) else ExitCode.STOPPED)
    finally:
        try:
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader has left; keep Python's own last flush from complaining too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
