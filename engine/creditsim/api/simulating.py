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
    conditions: Iterable[Mapping[str, Any]] = (),
    truth: float | Mapping[str, float] | Function | None = None,
    significance: float = 0.05,
    vectorised: int | None = None,
    timeout: float | str | None = None,
    gpu_share: float | None = None,
    out: PathLike | None = None,
    seed: int = 0,
    **options: Any,
) -> Run:
    """Run, resume or extend a simulation study of your own functions.

    A stored result is reused as long as the code that gave it is unchanged, helpers included.

    Parameters
    ----------
    generate : callable
        Gives one draw of the data, of any type. It may take a NumPy generator as `rng`, the
        number of the `replicate` (with no default), and any factors, by their names.
    methods : dict or list of callable
        Each takes the data first, and perhaps those arguments too. It returns a dict of numbers:
        `estimate`, `se`, `low`, `high`, `p_value`, a `truth` of this draw, or any others. For
        several parameters it returns such dicts by name, or a DataFrame with a row for each.
    replicates : int
        For each combination of levels.
    factors : dict, optional
        Each factor's levels, as numbers, texts, booleans, tuples or `None`. They are crossed.
    conditions : list of dict, or DataFrame, optional
        Combinations of levels that are taken as listed, and crossed with any factors.
    truth : float, dict or callable, optional
        What the methods estimate: a number, one for each parameter by name, or a function of
        factors that gives either.
    significance : float
        The level at which a `p_value` rejects.
    vectorised : int, optional
        The number of draws that one call makes. `generate` gets it as `size`, and each method
        returns arrays of that length.
    timeout : float or str, optional
        The time allowed for one unit, in seconds or as a text such as `5m`.
    gpu_share : float, optional
        Run the functions on workers that each have this fraction of a GPU.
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

    spec = spec_of(generate, methods, factors or {}, conditions)
    spec |= {"replicates": replicates, "truth": truth, "significance": significance, "seed": seed}
    spec |= {"vectorised": vectorised, "timeout": timeout}
    if gpu_share is not None:
        spec |= {"device": "cuda", "gpu_share": gpu_share}
    return run(spec, out, **options)
