"""Several runs as one table of data sets by models, with the ranks and the tests, for people.

The commands and the report show it for a folder of runs. Each run gives its main cell, and a model
there is tested against that cell's best. An unfinished run is shown too.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from creditsim.errors import InputError
from creditsim.results.across_runs import (
    TESTS_OF_PAIRS,
    AcrossRuns,
    has_results,
    is_complete,
    main_samples,
    ranked,
    value_of,
    warnings_across,
)
from creditsim.results.combined import by_label
from creditsim.results.comparing import compare_models
from creditsim.results.ranking import described
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import grave_cautions, plain_notes
from creditsim.statistics import SIGNIFICANCE
from creditsim.task.chapters import Block, Table
from creditsim.task.metrics import Better, Metric
from creditsim.task.sample import Sample
from creditsim.wording import Best, cell_text, listing, p_value

_CLOSE_TO_BEST = "†"
_BEST = {Better.HIGHER: "highest", Better.LOWER: "lowest", Better.NEAREST_ZERO: "nearest zero"}


class Overview:
    def __init__(
        self,
        runs: Sequence[Snapshot],
        metric: str | None = None,
        study: str | None = None,
        *,
        must_rank: bool = False,
    ) -> None:
        """Unless it `must_rank`, it names no best model by a metric of unknown direction."""
        first = runs[0]
        self.task = first.spec.task
        self.metric = metric or first.task.main_metric
        declared = first.task.declared_metrics(first.spec).get(self.metric, Metric())
        self._title = declared.title[:1].upper() + declared.title[1:] or self.metric
        self._remark = declared.remark
        self._form = declared.form
        self._runs = by_label(runs)
        self._samples = main_samples(runs, self.metric, study)
        if not (must_rank or first.has_direction(self.metric)):
            for run, sample in self._samples.items():
                self._samples[run] = replace(sample, better=Better.NEITHER)
        self.ranking: AcrossRuns | None = None
        try:
            self.ranking = ranked(self._samples)
        except InputError as error:
            self._why_unranked = f"The models are not ranked: {error}."

    @property
    def answer(self) -> list[Block]:
        return [*self.findings(), self.table()] if self._samples else ["No run has results yet."]

    def table(self) -> Table:
        samples = list(self._samples.values())
        models = list(dict.fromkeys(model for sample in samples for model in sample.values))
        rivals = {run: _tests_against_best(sample) for run, sample in self._samples.items()}
        rows: list[list[object]] = []
        for label, run in self._runs.items():
            cells = self._cells(self._samples[run], rivals[run]) if run in rivals else {}
            rows.append([label, *map(cells.get, models)])
        caption = f"{self._title} by data set and model"
        schemes = dict.fromkeys(sample.resampling.name for sample in samples)
        caption += (
            f" ({listing(list(schemes))}; replicates: {_replicates(samples)})." if samples else "."
        )
        caption += self._chosen_cells()
        if any(isinstance(cell, Best) for row in rows for cell in row):
            caption += f" The best of each row, the {_BEST[samples[0].better]}, is marked."
        p_values = [p for by_model in rivals.values() for p in by_model.values()]
        if close := [p for p in p_values if not _is_beaten(p)]:
            caption += (
                f" A model with {_CLOSE_TO_BEST} cannot be told from the best on that data set "
                "(corrected paired test with Holm's adjustment for all its pairs, at 5%)."
            )
            caption += " For some of them no test was possible." if None in close else ""
        if self.ranking:
            ranks = {row["model"]: row["mean_rank"] for row in self.ranking.ranks.to_pylist()}
            best = min(ranks.values())
            cells = {
                model: (Best if rank == best else str)(f"{rank:.2f}")
                for model, rank in ranks.items()
            }
            rows.append(["Mean rank", *map(cells.get, models)])
            caption += f" Friedman's test of the ranks: p {self._friedman(self.ranking)}."
            if left_out := [model for model in models if model not in ranks]:
                caption += f" The ranks leave out {listing(left_out)}."
        # The table may go into a paper without the warnings around it.
        if partial := [label for label, run in self._runs.items() if not is_complete(run)]:
            caption += f" Incomplete: {listing(partial)}."
        return Table(f"{caption} {self._remark}".strip(), ["Data set", *models], rows)

    def _chosen_cells(self) -> str:
        """Say which cell stands for each run that has several."""
        labels = defaultdict(list)
        for label, run in self._runs.items():
            if run in self._samples and _has_several_cells(run):
                labels[described(self._samples[run])].append(label)
        chosen = "; ".join(f"{cell} ({listing(names)})" for cell, names in labels.items())
        return chosen and f" Of several cells it shows {chosen}."

    def _cells(self, sample: Sample, rivals: Mapping[str, float | None]) -> dict[str, str]:
        values = _values(sample)
        cells = {model: cell_text(value, self._form) for model, value in values.items()}
        for model, text in cells.items() if _has_a_best(sample) else ():
            if model not in rivals:
                cells[model] = Best(text)
            elif not _is_beaten(rivals[model]):
                cells[model] = _CLOSE_TO_BEST + text
        return cells

    def findings(self) -> list[str]:
        if self.ranking is None:
            return [self._why_unranked]
        ranks, pairs, limits = self.ranking
        best = ranks["mean_rank"][0].as_py()
        leaders = [row["model"] for row in ranks.to_pylist() if row["mean_rank"] == best]
        differ = pairs["friedman_p"][0].as_py() < SIGNIFICANCE
        verb = "has" if len(leaders) == 1 else "share"
        lead = (
            f"{' and '.join(leaders)} {verb} the best mean rank, "
            f"{best:.2f}, among {len(ranks)} models on {len(self._samples)} data sets. Friedman's "
            f"test {'shows' if differ else 'does not show'} that the models rank differently "
            f"(p {self._friedman(self.ranking)})."
        )
        apart = [
            f"{row['model_a']} against {row['model_b']}"
            for row in pairs.to_pylist()
            if row["p_holm"] < SIGNIFICANCE
        ]
        pairs_sentence = (
            f"These pairs differ significantly across the data sets: {listing(apart)}."
            if apart
            else "No pair differs significantly across the data sets."
        )
        return [lead, " ".join([pairs_sentence, *limits])]

    @staticmethod
    def _friedman(ranking: AcrossRuns) -> str | None:
        return p_value(ranking.pairs["friedman_p"][0].as_py(), "= ")

    def pairs(self) -> list[Table]:
        """Tabulate the tests between the models, if they could be ranked."""
        if self.ranking is None:
            return []
        rows = [
            [
                *(row[name] for name in ("model_a", "model_b", "wins", "losses")),
                cell_text(row["difference"], self._form),
                *(p_value(row[name]) for name in ("p_value", "p_holm")),
            ]
            for row in self.ranking.pairs.to_pylist()
        ]
        caption = f"On how many data sets a model beats another, and by how much. {TESTS_OF_PAIRS}"
        header = ["Model", "Against", "Wins", "Losses", "Mean difference", "p", "Holm's p"]
        return [Table(caption, header, rows, labels=2)]

    def sources(self) -> Table:
        """Tabulate what each row of the table of results stands for."""
        rows: list[list[object]] = []
        for label, run in self._runs.items():
            sample = self._samples.get(run)
            cell = sample and f"{described(sample)}, resampling: {sample.resampling.name}"
            replicates = _replicates([sample] if sample else [])
            rows.append([label, next(iter(plain_notes(run)), None), cell, replicates])
        caption = (
            "What each run read, and which of its cells is shown. Its own folder has the rest."
        )
        return Table(caption, ["Data set", "Data", "Cell", "Replicates"], rows, labels=3)


def _has_several_cells(run: Snapshot) -> bool:
    """Say whether a run has several cells. Each parameter of a simulation counts as one."""
    samples = run.views.once(run.task.own_samples) or ()
    return len(run.table("cells")) > 1 or len(set(map(described, samples))) > 1


def _values(sample: Sample) -> dict[str, float]:
    """Give the value of each model that has one, best first."""
    values = {model: value_of(sample, model) for model in sample.ranking()}
    return {model: value for model, value in values.items() if value is not None}


def _has_a_best(sample: Sample) -> bool:
    return sample.better is not Better.NEITHER and len(_values(sample)) > 1


def _tests_against_best(sample: Sample) -> dict[str, float | None]:
    """Give Holm's p against the best model, for each model with a worse value."""
    if not _has_a_best(sample):
        return {}
    values = _values(sample)
    if sample.better is Better.NEAREST_ZERO:
        values = {model: abs(value) for model, value in values.items()}
    best = next(iter(values))
    worse = {model for model, value in values.items() if value != values[best]}
    return {
        test["model_b"]: test["p_holm"]
        for test in compare_models([sample], "corrected").to_pylist()
        if test["model_a"] == best and test["model_b"] in worse
    }


def _is_beaten(p: float | None) -> bool:
    return p is not None and p < SIGNIFICANCE


def _replicates(samples: Sequence[Sample]) -> str:
    counts = [sample.count(model) for sample in samples for model in sample.values] or [0]
    return " to ".join(f"{count:,}" for count in dict.fromkeys([min(counts), max(counts)]))


def overviews(
    runs: Sequence[Snapshot], metrics: Sequence[str] = (), study: str | None = None
) -> Iterator[Overview]:
    """Give an overview for each task among the runs and each metric, by default the main one."""
    by_task = defaultdict(list)
    for run in runs:
        by_task[run.spec.task].append(run)
    for task_runs in by_task.values():
        for metric in metrics or [task_runs[0].task.main_metric]:
            yield Overview(task_runs, metric, study)


def cautions_across(runs: Sequence[Snapshot]) -> list[str]:
    """Say what could overturn the comparison. A caution that several runs share is given once."""
    labels = defaultdict(list)
    for label, run in by_label(runs).items():
        for caution in run.views.once(grave_cautions) if has_results(run) else ():
            labels[caution].append(label)
    return [
        *warnings_across(runs),
        *(f"{listing(names)}: {text}" for text, names in labels.items()),
    ]
