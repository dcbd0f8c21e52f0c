"""The distribution of a large book's loss on a grid, by Fourier transform, for `losses.Book`.

Loans default independently given one factor, so the distribution is computed at several values of
it, the nodes, and averaged. At a node, the transform (spectrum) of the loss is the product of the
loans' own, 1 − p + p·xᵐ for a PD p and a loss (size) of m steps. It is formed in three ways:

- The few loans that weigh most in the tail are multiplied in one by one.
- Loans of under a few steps count by their first three cumulants, which are exact.
- For the rest, ln(1 + p·u) with u = xᵐ − 1 is taken to six powers of p, which keeps six cumulants
  exact (Hipp, 1986). Sums of those powers by size need one transform for all the loans. Above a PD
  of one half, the same series runs in 1 − p.

A loss between two steps is shared between them so as to keep its mean.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.portfolio.factor import Mixture
from creditsim_tasks.portfolio.loss_law import LossLaw

_TERMS = 6
_WHOLE_IN_THE_BOUND = 12
_BELOW_ZERO = 16
"""One step in this many lies below zero, where ripples would else come round into the tail."""
_USED = 0.9
"""This share of the steps is for possible losses. Sharing can carry a sum a little further."""
_MIN_STEPS = 4
_CELLS_AT_ONCE = 2**17
_CACHED_CELLS = 2**15
"""So many cells fit the processor's cache, while each of the largest loans passes over them."""
_NEGLIGIBLE = 1e-11
_NO_PART_OF_TAIL = 1e-7
_STRESS = np.array([-3.0])
# u^k = Σ_j _POWERS[j, k] × x^(j·m), and ln(1 + p·u) = Σ_k _SERIES[k] × (p·u)^k.
_POWERS = np.array(
    [[math.comb(k, j) * (-1.0) ** (k - j) for k in range(_TERMS + 1)] for j in range(_TERMS + 1)]
)
_SERIES = np.array([0.0, *((-1) ** (k + 1) / k for k in range(1, _TERMS + 1))])


class Grid(NamedTuple):
    step: float
    size: int
    is_exact: bool
    """Whether every loan's loss is a whole number of steps."""


class _TailChance:
    """Each node's chance that the loss, with some steps added, lies in the tail."""

    def __init__(self, chances: Floats, var_step: int, weight_at_var: float) -> None:
        from_each_on = chances[:, ::-1].cumsum(axis=1)[:, ::-1]
        inside = from_each_on - (1 - weight_at_var) * chances
        self._by_step = np.vstack([np.ones(len(chances)), inside.T, np.zeros(len(chances))])
        self._var_step = var_step

    def after(self, steps: Any) -> Floats:
        return np.asarray(self._by_step.take(1 + self._var_step - steps, axis=0, mode="clip"))


class Transformed(LossLaw):
    def __init__(
        self, amounts: Floats, mixture: Mixture, steps: int, coarseness: float = 1.0
    ) -> None:
        """`steps` is the most that the grid may have."""
        self._amounts = amounts
        self._mixture = mixture
        self._factor, self._weights = mixture.nodes(coarseness)
        self.grid = _grid(amounts, mixture, steps)
        sizes = amounts / self.grid.step
        self._sizes = np.round(sizes) if self.grid.is_exact else sizes
        stressed = mixture.pds_given(_STRESS, np.arange(len(amounts)))[:, 0]
        ranked = np.argsort(-(amounts**2) * stressed * (1 - stressed), kind="stable")
        self._largest, rest = np.split(ranked, [_one_by_one(len(amounts), coarseness)])
        rest = rest[np.argsort(self._sizes[rest], kind="stable")]
        is_small = self._sizes[rest] < (0 if self.grid.is_exact else _MIN_STEPS)
        self._small = rest[is_small]
        self._middle = rest[~is_small]
        self._angles = 2 * np.pi * np.fft.rfftfreq(self.grid.size)
        self._one_step = np.expm1(-1j * self._angles)
        largest = self._sizes[self._largest].tolist()
        u_of_size = {size: self._transform_of(size) - 1 for size in set(largest)}
        self._largest_u = [u_of_size[size] for size in largest]
        self._sum_up()
        spectrum = sum(self._weights[nodes] @ part for nodes, part in self._spectra())
        steps_from_zero = np.arange(self.grid.size, dtype=float) - self.grid.size // _BELOW_ZERO
        self.losses = self.grid.step * steps_from_zero
        self.chances = np.fft.irfft(spectrum, self.grid.size)

    def var(self, alpha: float) -> float:
        if self.grid.is_exact:
            return max(super().var(alpha), 0.0)
        # A step's chance lies evenly about it.
        at = self.place(alpha)
        between = self.losses[at] + self.grid.step * (0.5 - self.tail_weights(alpha)[at])
        return float(np.clip(between, 0, self._amounts.sum()))

    def contributions(self, alpha: float) -> Floats:
        tail = self.tail_weights(alpha)
        at = self.place(alpha)
        # By Parseval's theorem, the chance of the tail is the sum of a spectrum with these weights.
        tail_by_frequency = np.fft.rfft(tail).conj() / self.grid.size
        tail_by_frequency[1:-1] *= 2
        defaulted = np.zeros(len(self._amounts))  # The chance of default with a loss in the tail.
        in_tail, slope = np.zeros((2, len(self._factor)))
        for nodes, spectrum in self._spectra():
            factor = self._factor[nodes]
            weights = self._weights[nodes]
            tail_chance = _TailChance(np.fft.irfft(spectrum, self.grid.size), at, tail[at])
            for loans in _chunks(self._middle, len(factor)):
                pds = self._mixture.pds_given(factor, loans)
                by_node = _in_tail_by_series(pds, self._sizes[loans], tail_chance)
                defaulted[loans] += by_node @ weights
            in_tail[nodes] = weights * tail_chance.after(0)
            slope[nodes] = weights * (tail_chance.after(1) - tail_chance.after(-1)) / 2
            defaulted[self._largest] += self._largest_in_tail(nodes, spectrum * tail_by_frequency)
        # In a large book nearly all loans are small, and most nodes never reach the tail.
        matters = np.abs(in_tail) + _MIN_STEPS * np.abs(slope) > _NO_PART_OF_TAIL * (1 - alpha)
        for loans in _chunks(self._small, int(matters.sum())):
            pds = self._mixture.pds_given(self._factor[matters], loans)
            by_its_own_loss = self._sizes[loans] * ((pds * (1 - pds)) @ slope[matters])
            defaulted[loans] = pds @ in_tail[matters] + by_its_own_loss
        shares = self._amounts * (defaulted / (1 - alpha)).clip(0, 1)
        # They miss ES by about the grid's error, which is spread over them.
        return _scaled_to(self.es(alpha), shares, self._amounts)

    def _largest_in_tail(self, nodes: slice, weighted_spectrum: Any) -> Floats:
        """Give each of the largest loans' chance to default with the loss in the tail.

        The loan's own transform, 1 + p·u, is divided out, and that of its sure loss multiplied in.
        """
        used = slice(np.flatnonzero(weighted_spectrum.any(axis=0)).max(initial=0) + 1)
        spectrum = weighted_spectrum[:, used]
        pds = self._mixture.pds_given(self._factor[nodes], self._largest)
        own = np.empty(spectrum.shape, complex)
        chances = []
        for pd, u in zip(pds, self._largest_u, strict=True):
            np.multiply(pd[:, None], u[used].view(float), own.view(float))
            own += 1
            if pd.max() >= 0.5:  # Below that, a loan's transform is never zero.
                own[own == 0] = 1
            without_it = (self._weights[nodes] * pd) @ np.divide(spectrum, own, own)
            chances.append((without_it @ (1 + u[used])).real)
        return np.array(chances)

    def _transform_of(self, size: Any) -> Any:
        """Give the transform of a loss of this many steps."""
        whole = np.floor(size)
        return np.exp(-1j * whole * self._angles) * (1 + (size - whole) * self._one_step)

    def _sum_up(self) -> None:
        """Sum up, at each node, the small loans' cumulants and the middle loans' series."""
        nodes = len(self._factor)
        self._cumulants = np.zeros((3, nodes))
        for loans in _chunks(self._small, nodes):
            pds = self._mixture.pds_given(self._factor, loans)
            spread = pds * (1 - pds)
            for order, terms in enumerate((pds, spread, spread * (1 - 2 * pds))):
                self._cumulants[order] += self._sizes[loans] ** (order + 1) @ terms
        mean, variance, _ = self._cumulants.copy()
        self._jump_table = np.zeros((self.grid.size, nodes))
        for loans in _chunks(self._middle, nodes):
            pds = self._mixture.pds_given(self._factor, loans)
            sizes = self._sizes[loans]
            mean += sizes @ pds
            variance += sizes**2 @ (pds * (1 - pds))
            is_likely = pds > 0.5
            self._cumulants[0] += sizes @ is_likely
            _add_jumps(self._jump_table, np.where(is_likely, 0, pds), sizes)
            if (some := is_likely.any(axis=1)).any():
                _add_jumps(self._jump_table, np.where(is_likely, 1 - pds, 0)[some], -sizes[some])
        # The stride is how far the mean loss moves from node to node. See `_spectra`.
        self._stride = np.abs(np.gradient(mean)) if nodes > 1 else np.zeros(1)
        is_comb = (variance < self._stride**2) & (self._weights > _NEGLIGIBLE)
        self._stride *= is_comb.any()

    def _spectra(self) -> Iterator[tuple[slice, Any]]:
        """Give the transform of the loss, for a few values of the factor at a time."""
        angles = self._angles
        count = max(1, _CACHED_CELLS // self.grid.size)
        for start in range(0, len(self._factor), count):
            nodes = slice(start, start + count)
            mean, variance, third = self._cumulants[:, nodes, None]
            mean = mean + self.grid.size // _BELOW_ZERO
            exponent = np.fft.rfft(self._jump_table[:, nodes].T)
            # The part of a step in the mean is a coin's toss, whose variance is taken off the rest.
            part = mean - np.floor(mean)
            variance = (variance - part * (1 - part)).clip(min=0)
            bend = 1 - np.cos(angles)
            exponent.real -= variance * bend
            exponent.imag += third * (np.sin(angles) * bend / 3) - np.floor(mean) * angles
            # In a fine-grained book the loss moves further from node to node than it is spread at
            # one, and the sum over nodes would be a comb. The true integral has no such short
            # waves, so they are damped; the long ones keep their first seven moments.
            shortness = self._stride[nodes, None] * angles / 3.5
            exponent.real -= np.square(np.square(np.square(shortness)))
            spectrum = np.zeros(exponent.shape, complex)
            kept = slice(np.flatnonzero(exponent.real.max(axis=0) > -40)[-1] + 1)
            found = np.exp(exponent[:, kept]) * (1 + part * self._one_step[kept])
            largest = self._mixture.pds_given(self._factor[nodes], self._largest)
            own = np.empty(found.shape, complex)
            for pd, u in zip(largest, self._largest_u, strict=True):
                # 1 + pd × u, in place and in real numbers, since this loop is half of the work.
                np.multiply(pd[:, None], u[kept].view(float), own.view(float))
                own += 1
                found *= own
            spectrum[:, kept] = found
            yield nodes, spectrum


def _scaled_to(total: float, shares: Floats, limits: Floats) -> Floats:
    """Scale the shares to add up to `total`, with none above its limit."""
    is_full = np.zeros(len(shares), dtype=bool)
    while others := shares[~is_full].sum():
        scaled = np.where(is_full, limits, shares * ((total - limits[is_full].sum()) / others))
        if not (is_over := scaled > limits).any():
            return scaled
        is_full |= is_over
    return limits * is_full


def _one_by_one(loans: int, coarseness: float) -> int:
    """Give how many of the largest loans are multiplied in one by one.

    The series is poor for a PD near one half, unless many other loans blur its error.
    """
    return round((256 if loans <= 256 else 48 if loans <= 3_000 else 12) / coarseness)


def _chunks(loans: Indices, nodes: int) -> list[Indices]:
    count = max(1, _CELLS_AT_ONCE // nodes)
    return [loans[start : start + count] for start in range(0, len(loans), count)]


def _add_jumps(table: Floats, pds: Floats, sizes: Floats) -> None:
    """Add Σ ln(1 + p·u) to the table, as the coefficient of each power of x at each node."""
    from scipy.sparse import csr_matrix

    whole = np.floor(sizes).astype(np.intp)
    distinct, position = np.unique(np.append(whole, whole + 1), return_inverse=True)
    shares = np.append(1 - (sizes - whole), sizes - whole)
    sharing = csr_matrix((shares, (position, np.tile(np.arange(len(sizes)), 2))))
    power = np.ones_like(pds)
    sums = np.empty((_TERMS, len(distinct), pds.shape[1]))
    for term in sums:
        power *= pds
        term[:] = sharing @ power
    coefficients = np.tensordot((_POWERS * _SERIES)[:, 1:], sums, 1)
    places = np.outer(np.arange(_TERMS + 1), distinct).ravel() % len(table)
    used, position = np.unique(places, return_inverse=True)
    adding = csr_matrix((np.ones(len(places)), (position, np.arange(len(places)))))
    table[used] += adding @ coefficients.reshape(len(places), -1)


def _in_tail_by_series(pds: Floats, sizes: Floats, tail_chance: _TailChance) -> Floats:
    """Give, by loan and node, the chance that the loan defaults and the loss lies in the tail.

    Taking a loan out divides by 1 + p·u, which is the series Σ (−p·u)^k.
    """
    found = np.zeros_like(pds)
    is_likely = pds > 0.5
    whole = np.floor(sizes).astype(np.intp)
    for steps, share in ((whole, 1 - (sizes - whole)), (whole + 1, sizes - whole)):
        for sign, chance in (
            (1, np.where(is_likely, 0, pds)),
            (-1, np.where(is_likely, 1 - pds, 0)),
        ):
            if not (chance.any() and share.any()):
                continue
            shifts = np.outer(np.arange(1, _TERMS + 1), sign * steps)
            differences = np.tensordot(_POWERS[:-1, :-1].T, tail_chance.after(shifts), 1)
            series = differences[-1]
            for difference in differences[-2::-1]:
                series = difference - chance * series
            found += sign * share[:, None] * chance * series
    return np.asarray(found + is_likely * tail_chance.after(0))


def _grid(amounts: Floats, mixture: Mixture, steps: int) -> Grid:
    """Choose a grid whose end the loss hardly ever passes, by Bernstein's inequality."""
    factor = np.array([-6.7, -6.0, -5.0, -3.0, 0.0])
    mean, variance = np.zeros((2, len(factor)))
    for loans in _chunks(np.arange(len(amounts)), len(factor)):
        pds = mixture.pds_given(factor, loans)
        mean += amounts[loans] @ pds
        variance += amounts[loans] ** 2 @ (pds * (1 - pds))
    # Each value of the factor stands for those up to the next, which are no worse.
    surprise = -math.log(_NEGLIGIBLE) - np.append(factor[1:], 0) ** 2 / 2
    ordered = np.sort(amounts)[::-1]
    # The very largest loans may count in full, which leaves a smaller bound on the others.
    largest = ordered[:_WHOLE_IN_THE_BOUND, None]
    whole = largest.cumsum(axis=0) - largest
    jump = largest * surprise / 3
    bounds = mean + whole + jump + np.sqrt(jump**2 + 2 * variance * surprise)
    reach = min(float(bounds.min(axis=0).max()), float(amounts.sum()))
    unit = _common_unit(amounts)
    if unit and reach / unit < 4 * steps:
        return Grid(unit, 2 ** math.ceil(math.log2((reach / unit + 2) / _USED)), True)
    return Grid(reach / (_USED * steps), steps, False)


def _common_unit(amounts: Floats) -> float | None:
    """Give an amount of which every loss is a multiple, trying 1 to 12 parts of the least loss."""
    for parts in range(1, 13):
        multiples = amounts[:100] * (parts / amounts.min())
        if np.allclose(multiples, multiples.round(), rtol=0, atol=1e-9):
            multiples = amounts * (parts / amounts.min())
            if np.allclose(multiples, multiples.round(), rtol=0, atol=1e-9):
                return float(amounts.min()) / parts
    return None
