"""The commands that the tasks add to `creditsim`. Loaded for `--help`, so they import late."""

from typing import Annotated

import typer

from creditsim.cli.options import FormatOption
from creditsim.cli.output import Format, note, print_table
from creditsim.errors import InputError

_MOST_OBLIGORS_FOR_BETA = 50_000_000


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
    if rho is not None and rho >= 0 and obligors <= _MOST_OBLIGORS_FOR_BETA:
        law = beta_binomial_pmf(obligors, pd, rho)
        rows = [[*row, *tail_risk(law, row[0])] for row in rows]
        columns |= {"beta_binomial_var": int, "beta_binomial_es": float}
    print_table(typed_table((dict(zip(columns, row, strict=True)) for row in rows), columns), form)
    known = "pd" if rho is None else "pd and rho"
    note(f"In numbers of defaults, over all exchangeable portfolios with this {known}.")
