"""How much a sum over loans varies when a borrower's loans default together."""

import numpy as np

from creditsim_tasks.arrays import Floats, Indices


def design_effect(residuals: Floats, variances: Floats, borrowers: Indices) -> float:
    """Give the variance of the residuals' sum, as a multiple of that of independent loans.

    `variances` has each residual's expected square, up to a common factor. The result is never
    below 1.
    """
    squares = residuals**2
    siblings = np.bincount(borrowers)[borrowers] - 1
    if not (seen := squares @ siblings):
        return 1.0
    products = np.sum(np.bincount(borrowers, residuals) ** 2) - squares.sum()
    # Where the largest borrowers happened to repay, the residuals alone would hide their risk.
    expected = min(products / seen, 1) * (variances @ siblings) / variances.sum()
    return 1 + float(max(products / squares.sum(), expected, 0))


def effective_borrowers(variances: Floats, borrowers: Indices) -> float:
    """Give the number of equal borrowers that would spread these variances as evenly."""
    by_borrower = np.bincount(borrowers, variances)
    return float(by_borrower.sum() ** 2 / (by_borrower @ by_borrower)) if by_borrower.any() else 1.0
