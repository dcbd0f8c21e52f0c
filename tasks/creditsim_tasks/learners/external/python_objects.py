"""An estimator that a spec holds as a class or an instance, such as one defined in a notebook."""

import inspect
from typing import Any

from creditsim.task import object_digest


class Carried(str):
    """This string names an estimator, with a digest of its code and parameters.

    The string is all that keys and run folders get. The object itself goes along to the workers,
    and is never stored.
    """

    pickled: bytes

    @classmethod
    def of(cls, estimator: Any) -> "Carried":
        import cloudpickle
        from sklearn.base import clone

        kind = estimator if inspect.isclass(estimator) else type(estimator)
        try:
            # The copy is unfitted, so that nothing learnt from the test loans comes along.
            fresh = estimator if estimator is kind else clone(estimator, safe=False)
            carried = cls(f"{kind.__module__}.{kind.__qualname__}#{object_digest(fresh)}")
            carried.pickled = cloudpickle.dumps(fresh)
        except Exception as error:
            raise ValueError(f"cannot copy {kind.__qualname__} for the workers: {error}") from None
        return carried

    def unpacked(self) -> Any:
        """Give a new copy of the estimator."""
        import cloudpickle

        return cloudpickle.loads(self.pickled)
