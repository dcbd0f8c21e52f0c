"""Text columns as numbers, by what the training rows show."""

import numpy as np

from creditsim_tasks.arrays import Flags, Matrix

MAX_LEVELS = 64


def one_hot(train: Matrix, test: Matrix, is_text: Flags) -> tuple[Matrix, Matrix]:
    """Replace each text column by a 0/1 column for each of its commonest training levels.

    Missing counts as a level. A rarer level, or one that only test rows have, is 0 throughout.
    """
    if not is_text.any():
        return train, test
    levels = {}
    for feature in np.flatnonzero(is_text):
        codes, counts = np.unique(np.nan_to_num(train[:, feature], nan=-1), return_counts=True)
        levels[feature] = np.sort(codes[np.argsort(-counts, kind="stable")[:MAX_LEVELS]])

    def encoded(values: Matrix) -> Matrix:
        dummies = (
            np.nan_to_num(values[:, feature], nan=-1) == codes[:, None]
            for feature, codes in levels.items()
        )
        return np.concatenate([values.T[~is_text], *dummies], dtype=np.float32).T

    return encoded(train), encoded(test)
