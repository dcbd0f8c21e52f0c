"""The intervals of a split out of time, which are the defaults of `Inference`.

The estimate is that of the plain fit. Its variance is that of the replicates, each of which fits a
bootstrap sample of the earlier loans and tests one of the later loans.
"""

from collections.abc import Iterator

from creditsim_tasks.fitting.inference.base import Inference
from creditsim_tasks.fitting.schemes.base import Run
from creditsim_tasks.fitting.schemes.out_of_time import BOOTSTRAP


class OutOfTimeInference(Inference):
    refits_to_read = 30

    def cautions(self, run: Run) -> Iterator[str]:
        cells = run.table("cells").to_pylist()
        bootstraps = [cell for cell in cells if cell["resampling"] == BOOTSTRAP]
        too_low = "a model sees only 63% of the loans in each, so its scores are a little low."
        if any("plain_fit" not in cell for cell in bootstraps):
            yield (
                "This run has no plain fit on all the training rows. Its estimates are means over "
                f"bootstrap samples; {too_low} `creditsim run` on its spec.yaml would add that fit."
            )
        elif not all(cell["plain_fit"] for cell in bootstraps):
            yield (
                "With fewer features than all, estimates are means over bootstrap samples; "
                f"{too_low}"
            )
        yield from super().cautions(run)
