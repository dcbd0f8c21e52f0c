"""One unit of `elbe_forecast`: train one shape of network from one seed, and score it.

`validation_rmse` comes from cross-validation on the training cohorts, and later chooses the shape.
The other metrics are on the held-out cohorts. The weights are stored, so the views can forecast any
scenario without training again.
"""

from dataclasses import replace

import numpy as np

from creditsim.task import Better, Interval, Metric, Result, Settings
from creditsim_tasks.elbe_forecast import network
from creditsim_tasks.elbe_forecast.baselines import accuracy
from creditsim_tasks.elbe_forecast.rows import FOLDS, Split
from creditsim_tasks.elbe_forecast.spec import Training

_OVER_SEEDS = Metric(
    Better.LOWER,
    Interval.NONE,
    remark="The replicates differ only in their seeds, and cannot say how far other cohorts would "
    "move these scores. So there is no corrected interval, and no test.",
)
METRICS = {
    **dict.fromkeys(("validation_rmse", "rmse"), _OVER_SEEDS),
    **dict.fromkeys(("r2", "correlation"), replace(_OVER_SEEDS, better=Better.HIGHER)),
}


def compute_unit(split: Split, seed: int, settings: Settings) -> Result:
    shape = (settings["structure"], settings["slope"])
    elbe = split.train.elbe
    # Each fold has a network that does not see it, and a last network sees every fold.
    targets = np.array(
        [np.where(split.fold[:, None] == fold, np.nan, elbe) for fold in range(FOLDS + 1)]
    )
    *folds, final = network.train(
        split.inputs, targets, *shape, Training(**settings["training"]), seed
    )
    unseen = np.array([network.predict(layers, split.inputs, *shape) for layers in folds])
    unseen = unseen[split.fold, np.arange(len(elbe))]
    tested = np.where(
        np.isnan(elbe).all(axis=0), np.nan, network.predict(final, split.new_inputs, *shape)
    )
    metrics = {
        "validation_rmse": accuracy(elbe, unseen)["rmse"],
        **accuracy(split.new.elbe, tested),
    }
    return Result(metrics, {"layers": [layer.tolist() for layer in final]})
