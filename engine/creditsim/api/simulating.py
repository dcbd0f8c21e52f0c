"""Running a simulation study of the user's own functions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from creditsim.api.reading import Run
from creditsim.api.running import run
from creditsim.results.snapshot import PathLike

Function = Callable[..., Any]
Methods = Mapping[str, Function] | Sequence[Function]


def simulate(
    generate: Function,
    methods: Methods,
    *,
    replicates: int,
    factors: Mapping[str, Iterable[Any]] | None = None,
    truth: float | Function | None = None,
    significance: float = 0.05,
    out: PathLike | None = None,
    seed: int = 0,
    **options: Any,
) -> Run:
    """Run, resume or extend a simulation study of your own functions.

    A stored result is reused as long as the code that gave it is unchanged, helpers included.

    Parameters
    ----------
    generate : callable
        Gives one draw of the data, of any type. It takes a NumPy generator as `rng`, and any
        factors, by their names.
    methods : dict or list of callable
        Each takes the data first, and perhaps `rng` and factors. It returns a dict of numbers:
        `estimate`, `low`, `high`, `p_value`, a `truth` of this draw, or any others.
    replicates : int
        For each combination of levels.
    factors : dict, optional
        Each factor's levels, as numbers, texts or booleans. They are crossed.
    truth : float or callable, optional
        What the methods estimate: a number, or a function of factors.
    significance : float
        The level at which a `p_value` rejects.
    out : str or path, optional
        The run folder. By default it is `runs/<name of generate>`.
    seed : int
        Decides every random number.
    **options : object
        For `run`, such as `workers`, `address` and `progress`.

    Returns
    -------
    Run
        Its view `performance` has bias, RMSE, coverage and the like, with Monte Carlo errors.

    Examples
    --------
    >>> import creditsim
    >>> def defaults(rng, loans):
    ...     return rng.random(loans) < 0.1
    >>> run = creditsim.simulate(
    ...     defaults, {"rate": lambda data: {"estimate": data.mean()}}, factors={"loans": [50]},
    ...     replicates=200, truth=0.1, workers=0, progress=False
    ... )
    >>> run.table("performance")["measure"].to_pylist()
    ['bias', 'empirical_se', 'rmse']
    """
    from creditsim.simulation.spec import spec_of

    spec = spec_of(generate, methods, factors or {})
    given = {"replicates": replicates, "truth": truth, "significance": significance, "seed": seed}
    return run(spec | given, out, **options)
