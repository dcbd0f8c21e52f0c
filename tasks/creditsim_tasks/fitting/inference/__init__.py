"""The inferences, which turn the replicates of each scheme into estimates, intervals and claims.

Start with `base.Inference`. Its kinds are in `random_splits`, `out_of_time`, `walk` and
`back_test`, and the other files serve those four. No scheme imports any of this.
"""

from creditsim_tasks.fitting.inference.back_test import BackTestInference
from creditsim_tasks.fitting.inference.base import FitId, Inference
from creditsim_tasks.fitting.inference.out_of_time import OutOfTimeInference
from creditsim_tasks.fitting.inference.random_splits import RandomSplitInference
from creditsim_tasks.fitting.inference.walk import WalkInference
from creditsim_tasks.fitting.schemes.back_test import BackTest
from creditsim_tasks.fitting.schemes.base import Scheme
from creditsim_tasks.fitting.schemes.out_of_time import OutOfTime
from creditsim_tasks.fitting.schemes.partitions import Partitions
from creditsim_tasks.fitting.schemes.walk_forward import WalkForward

__all__ = ["FitId", "Inference", "inference_for"]


def inference_for(scheme: Scheme, persistence: float) -> Inference:
    match scheme:
        case Partitions():
            return RandomSplitInference(scheme)
        case OutOfTime():
            return OutOfTimeInference(scheme)
        case WalkForward():
            return WalkInference(scheme, persistence)
        case BackTest():
            return BackTestInference(scheme)
    raise TypeError(f"no inference is known for {scheme}")
