"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from creditsim.cli.output import Format

SpecArgument = Annotated[
    str, typer.Argument(metavar="SPEC", help="A YAML file, or the name of a shipped experiment.")
]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
RunsArgument = Annotated[
    Path, typer.Argument(metavar="RUN", help="A run folder, or a folder that holds several.")
]
OutOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The run folder; runs/<name> by default.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the spec; null removes it."),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        min=0,
        help="Worker processes; by default as many as fit. 0 runs in this process, without Ray.",
    ),
]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the table.")]
StudyOption = Annotated[str | None, typer.Option(help="Only this study.")]
