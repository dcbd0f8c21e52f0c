"""One quantity of a simulation, such as an estimate's error, summed over chunks of replicates.

A chunk is one replicate, or in a vectorised study a stretch of one call's replicates. Bias, RMSE
and the like, and their errors, need only these sums, so a vectorised study stores nothing else.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from creditsim.statistics import Values


class Moments(NamedTuple):
    """These are a quantity's count, mean and central sums in each of several chunks.

    Each field has a value for each chunk, or one number for them all.
    Below, d is a value less its chunk's mean, and w is the same for a second quantity of the same
    replicates. Sums about the mean lose no digits where the mean is large beside the spread.
    """

    start: Any
    """This is the number of the chunk's first replicate."""
    size: Any
    """This many of the chunk's replicates have a value."""
    mean: Any
    is_binary: Any
    """This says whether the values are all 0 or 1."""
    d2: Any = 0.0
    d3: Any = 0.0
    d4: Any = 0.0
    second_mean: Any = 0.0
    w2: Any = 0.0
    dw: Any = 0.0
    d2w: Any = 0.0

    def only(self, is_kept: Any) -> Moments:
        return Moments(*(field[is_kept] if np.ndim(field) else field for field in self))

    def packed(self) -> bytes:
        """Give the fields as little-endian floats, chunk after chunk."""
        table = np.empty((len(self.start), len(self)), "<f8")
        for column, field in enumerate(self):
            table[:, column] = field
        return table.tobytes()

    @classmethod
    def unpacked(cls, packed: bytes | bytearray) -> Moments:
        table = np.frombuffer(packed, "<f8").reshape(-1, len(cls._fields))
        return cls(*table[np.argsort(table[:, 0])].T)

    def pooled(self) -> Moments:
        """Give the moments of all the chunks as one, with a number in each field."""
        size = self.size.sum()
        mean, second_mean = self._mean_of(self.mean), self._mean_of(self.second_mean)
        # About the common mean, d becomes d + a and w becomes w + b. The sums below expand that.
        a, b = self.mean - mean, self.second_mean - second_mean
        a2 = a * a
        d2 = self.d2 + self.size * a2
        return Moments(
            start=self.start[0],
            size=size,
            mean=mean,
            is_binary=np.all(self.is_binary),
            d2=d2.sum(),
            d3=np.sum(self.d3 + a * (3 * self.d2 + self.size * a2)),
            d4=np.sum(self.d4 + 4 * a * self.d3 + a2 * (6 * self.d2 + self.size * a2)),
            second_mean=second_mean,
            w2=np.sum(self.w2 + self.size * b * b),
            dw=np.sum(self.dw + self.size * a * b),
            d2w=np.sum(self.d2w + 2 * a * self.dw + b * d2),
        )

    def _mean_of(self, means: Any) -> Any:
        # Equal values must give that very value, and so a spread of exactly zero.
        if np.ptp(means) == 0:
            return np.max(means)
        return np.sum(self.size * means) / self.size.sum()


def of_replicates(values: Values, second: Values | None = None) -> Moments:
    """Make a chunk of each replicate whose value is not NaN."""
    known = np.flatnonzero(~np.isnan(values))
    kept = values[known]
    return Moments(
        start=known,
        size=np.broadcast_to(1.0, len(known)),
        mean=kept,
        is_binary=(kept == 0) | (kept == 1),
        second_mean=0.0 if second is None else second[known],
    )


def of_chunks(starts: Any, values: Values, second: Values | None = None) -> Moments:
    """Sum up one call's values. `starts` numbers the first replicate of each of its chunks."""
    edges = starts - starts[0]
    if (is_missing := np.isnan(values)).any():
        known = np.flatnonzero(~is_missing)
        edges = np.searchsorted(known, edges)
        values = values[known]
        second = None if second is None else second[known]
    sizes = np.concatenate([edges[1:], [len(values)]]) - edges
    starts, edges, sizes = (array[sizes > 0] for array in (starts, edges, sizes))

    def sums(terms: Values) -> Values:
        return np.add.reduceat(terms, edges)

    def centred(terms: Values) -> tuple[Values, Values]:
        # As in `pooled`, equal values must have a spread of exactly zero.
        is_constant = (terms == terms[:1]).all()
        means = terms[edges] if is_constant else sums(terms) / sizes
        return means, terms - (means if len(means) == 1 else np.repeat(means, sizes))

    mean, d = centred(values)
    d2 = d * d
    is_binary = ((values == 0) | (values == 1)).all()
    moments = Moments(starts, sizes, mean, is_binary, sums(d2), sums(d2 * d), sums(d2 * d2))
    if second is None:
        return moments
    second_mean, w = centred(second)
    return moments._replace(
        second_mean=second_mean, w2=sums(w * w), dw=sums(d * w), d2w=sums(d2 * w)
    )
