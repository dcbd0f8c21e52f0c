"""The `creditsim` command. Results go to standard output, all else to standard error."""

import os
import sys
from importlib.metadata import entry_points

from creditsim.cli.commands import app
from creditsim.cli.exit_codes import ExitCode
from creditsim.errors import InputError


def main() -> None:
    for command in entry_points(group="creditsim.commands"):
        if command.name not in {known.name for known in app.registered_commands}:
            app.command(command.name)(command.load())
    try:
        app(prog_name="creditsim")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(ExitCode.BAD_INPUT)
    finally:
        try:
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader has left; keep Python's own last flush from complaining too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
