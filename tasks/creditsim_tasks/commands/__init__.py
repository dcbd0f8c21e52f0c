"""The commands that the tasks add to `creditsim`: `init`, `score`, `power` and `bounds`.

The engine finds them through entry points, and Typer makes their options from their signatures.
This file is loaded even for `--help`, so each command imports what it needs only when it runs.
"""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from creditsim import InputError
from creditsim.cli import Format, FormatOption, SetOption, note, print_table, shell_command

_MAX_OBLIGORS_FOR_BETA = 50_000_000


def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A loan file, or a folder of them.")],
    target: Annotated[
        str, typer.Option(metavar="COLUMN", help="The column that says which loans defaulted.")
    ],
    positive: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VALUE",
            help="Its value that means default, unless that is 1, true or yes; may be repeated.",
        ),
    ] = None,
    negative: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VALUE",
            help="A value of good loans; may be repeated. Rows with any other are left out.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="SPEC", help="The spec to write; named after the file by default."),
    ] = None,
    assignments: SetOption = None,
    incumbent: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="A column of ratings or PDs to judge. Without features, the spec is their "
            "back-test.",
        ),
    ] = None,
    back_test: Annotated[
        bool, typer.Option("--back-test", help="Write the back-test even if there are features.")
    ] = False,
) -> None:
    """Write a starter spec for a loan file."""
    from creditsim.spec import parse_overrides
    from creditsim_tasks.commands.starter import starter_spec

    is_pattern = not data.exists() and any(mark in data.name for mark in "*?[")
    name = (data.absolute().parent if is_pattern else data.absolute()).name
    out = out or Path(f"{name.lstrip('.').partition('.')[0] or 'loans'}.yaml")
    if out.exists():
        raise InputError(f"{out} exists; remove it, or choose another name with --out")
    given = {
        "data.path": data,
        "data.target": target,
        "data.positive": positive[0] if positive and len(positive) == 1 else positive or None,
        "data.negative": negative or None,
    }
    # An error in one of these settings names the argument that gave it, unless `--set` did.
    names = {key: f"--{key.removeprefix('data.')}" for key in given} | {"data.path": "DATA"}
    overrides = parse_overrides(assignments or [])
    arguments = {key: name for key, name in names.items() if key not in overrides}
    if back_test and incumbent is None:
        raise InputError("--back-test needs --incumbent, the column of ratings or PDs to judge")
    text, notes = starter_spec(given | overrides, arguments, out, incumbent, back_test=back_test)
    _write(out, text)
    note(*notes, f"Wrote {out}. Read it, then:")
    print(shell_command(["creditsim", "run", out]))


def score(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="A run of pd_models.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The loans to give PDs for.")],
    model: Annotated[str, typer.Option(metavar="LABEL", help="One of the run's models.")],
    save_trees: Annotated[
        Path | None,
        typer.Option(metavar="JSON", help="Also write the boosting kernel's trees for XGBoost."),
    ] = None,
    assignments: SetOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Fit one of a run's models on all its loans, and give a PD for each loan of another file."""
    from creditsim.spec import parse_overrides
    from creditsim_tasks.commands.scoring import score_file, trees_as_json

    with warnings.catch_warnings(record=True) as caught:
        scored = score_file(folder, file, model, parse_overrides(assignments or []))
    if save_trees is not None:
        _write(save_trees, trees_as_json(scored))
    note(
        *scored.notes,
        *dict.fromkeys(f"Warning from {model}: {warning.message}" for warning in caught),
    )
    print_table(scored.table, form)


def power(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="A run of pd_models.")],
    difference: Annotated[float, typer.Option(help="The gain in AUC to show.")] = 0.01,
    form: FormatOption = Format.TABLE,
) -> None:
    """Say how many loans and defaults would show a gain in AUC over the baseline."""
    from creditsim import open_run
    from creditsim_tasks.commands.book_size import loans_needed

    run = open_run(folder)
    table, assumptions = loans_needed(run, difference)
    note(*run.manifest.notes[:1])
    print_table(table, form)
    note(*assumptions)


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror or error}") from None


def bounds(
    obligors: Annotated[int, typer.Option(help="The number of obligors.")],
    pd: Annotated[float, typer.Option(help="Their default probability, as a fraction.")],
    rho: Annotated[float | None, typer.Option(help="Their default correlation.")] = None,
    alpha: Annotated[
        list[float] | None,
        typer.Option(help="A level; may be repeated. 0.9, 0.95 and 0.99 by default."),
    ] = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Print sharp bounds on a portfolio's VaR and expected shortfall."""
    from creditsim.tables import typed_table
    from creditsim_tasks.portfolio import beta_binomial_pmf, es_bounds, var_bounds
    from creditsim_tasks.portfolio.beta_binomial import tail_risk

    columns = {"alpha": float, "var_min": int, "var_max": int, "es_min": float, "es_max": float}
    levels = alpha or [0.9, 0.95, 0.99]
    try:
        rows = [
            [a, *var_bounds(obligors, pd, a, rho), *es_bounds(obligors, pd, a, rho)] for a in levels
        ]
    except ValueError as error:
        raise InputError(str(error)) from None
    if rho is not None and rho >= 0 and obligors <= _MAX_OBLIGORS_FOR_BETA:
        law = beta_binomial_pmf(obligors, pd, rho)
        rows = [[*row, *tail_risk(law, row[0])] for row in rows]
        columns |= {"beta_binomial_var": int, "beta_binomial_es": float}
    print_table(typed_table((dict(zip(columns, row, strict=True)) for row in rows), columns), form)
    known = "pd" if rho is None else "pd and rho"
    note(f"In numbers of defaults, over all exchangeable portfolios with this {known}.")
