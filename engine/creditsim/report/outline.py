"""The report of one run, or of several, as a list of headings, paragraphs, grids and pictures.

This decides what the report says and in which order; the writers of HTML and of Word only follow
the list. A chapter's `blocks` are its texts, tables and figures, and a grid is a table cut to fit.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import count
from typing import Literal, NamedTuple

from creditsim.report.grids import Grid, grids_of
from creditsim.report.latex import as_float
from creditsim.results.combined import by_label
from creditsim.results.liveness import state_of
from creditsim.results.overview import cautions_across, overviews
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import (
    all_cautions,
    failures,
    grave_cautions,
    plain_notes,
    unit_counts,
)
from creditsim.task.chapters import Block, Chapter, Figure, Table
from creditsim.wording import printable

_MOMENT = "%Y-%m-%d %H:%M:%S UTC"


class Heading(NamedTuple):
    text: str
    level: int
    starts_page: bool = False


class Paragraph(NamedTuple):
    text: str
    kind: Literal["plain", "note", "finding", "point", "warning"] = "plain"


class Picture(NamedTuple):
    name: str
    figure: Figure


Part = Heading | Paragraph | Grid | Picture


def outline(run: Snapshot) -> list[Part]:
    """List the report's parts: the answer with its warnings, the chapters and the appendix."""
    chapters = run.task.report(run)
    answer = run.views.once(run.task.answer)
    findings = [finding for chapter in chapters for finding in chapter.findings]
    notes = plain_notes(run)
    warnings = run.views.once(grave_cautions)
    numbers = _Numbers()
    parts: list[Part] = [Heading(run.spec.name, 1)]
    parts += [Paragraph(note, "note") for note in notes[:1]]
    parts.append(Heading("The answer" if answer else "Findings", 2))
    parts += numbers.parts(answer, "finding")
    parts += [Paragraph(finding, "point") for finding in ([] if answer else findings)]
    parts += [Paragraph(warning, "warning") for warning in warnings]
    body = [chapter for chapter in chapters if chapter.blocks or chapter.findings]
    for position, chapter in enumerate(body):
        parts.append(Heading(chapter.title, 2, starts_page=bool(answer) and not position))
        # A lone chapter's findings stand just above it already.
        if chapter.findings and (answer or len(body) > 1):
            parts.append(Paragraph(" ".join(chapter.findings), "finding"))
        parts += numbers.parts(chapter.blocks)
    paragraphs = (
        block for chapter in chapters for block in chapter.blocks if isinstance(block, str)
    )
    already_shown = {*warnings, *findings, *paragraphs}
    remarks = [
        remark
        for remark in (*notes[1:], *run.views.once(all_cautions))
        if remark not in already_shown
    ]
    parts.append(Heading("Appendix", 2, starts_page=True))
    for chapter in (_remarks(run, remarks), *chapters, _provenance(run)):
        if chapter.appendix:
            parts += [Heading(chapter.title, 3), *numbers.parts(chapter.appendix)]
    return _printable_parts(parts)


def _printable_parts(parts: Iterable[Part]) -> list[Part]:
    return [
        part._replace(text=printable(part.text)) if isinstance(part, Heading | Paragraph) else part
        for part in parts
    ]


class _Numbers:
    """This turns blocks into parts, and numbers the tables and the figures."""

    def __init__(self) -> None:
        self._tables = count(1)
        self._figures = count(1)

    def parts(
        self, blocks: Iterable[Block], kind: Literal["plain", "finding"] = "plain"
    ) -> Iterator[Part]:
        for block in blocks:
            if isinstance(block, Table):
                yield from grids_of(block, f"Table {next(self._tables)}")
            elif isinstance(block, Figure):
                yield Picture(f"Figure {next(self._figures)}", block)
            else:
                yield Paragraph(str(block), kind)


def _remarks(run: Snapshot, remarks: Sequence[str]) -> Chapter:
    blocks: list[Block] = list(remarks)
    if errors := [[r["error"], r["models"], r["units"]] for r in failures(run).to_pylist()]:
        blocks.append(Table("Failed units.", ["Error", "Models", "Units"], errors, labels=2))
    return Chapter("Remarks and failures" if errors else "Remarks", [], appendix=blocks)


def _provenance(run: Snapshot) -> Chapter:
    manifest = run.manifest
    counts = run.views.once(unit_counts)
    facts: list[list[object]] = [
        ["Hash of the data's content", manifest.data_hash],
        ["Units", ", ".join(f"{count:,} {name}" for name, count in counts.items())],
        ["Report written", f"{datetime.now(UTC):{_MOMENT}}"],
    ]
    launches = [
        [
            f"{launch.started_at:{_MOMENT}}",
            launch.finished_at and f"{launch.finished_at:{_MOMENT}}",
            launch.hosts,
            [f"{library} {version}" for library, version in launch.versions.items()],
            launch.workers,
        ]
        for launch in manifest.launches
    ]
    header = ["Started", "Ended", "Hosts", "Versions", "Workers"]
    tables = [
        Table("The run.", [], facts, labels=2),
        Table("Its launches.", header, launches, labels=4),
        Table("The spec, with its defaults.", ["Key", "Value"], list(_keys(manifest.spec)), 2),
    ]
    return Chapter("Provenance", [], appendix=tables)


def _keys(spec: Mapping[str, object]) -> Iterator[list[str]]:
    for key, value in spec.items():
        if isinstance(value, dict) and value and all(isinstance(v, dict) for v in value.values()):
            yield from (
                [f"{key}: {label}", _in_one_line(settings)] for label, settings in value.items()
            )
        elif value is not None:
            yield [key, _in_one_line(value)]


def _in_one_line(value: object) -> str:
    if isinstance(value, dict):
        entries = (
            f"{key}: {_in_one_line(item)}" for key, item in value.items() if item is not None
        )
        return f"{{{', '.join(entries)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_in_one_line, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def outline_across(name: str, runs: Sequence[Snapshot]) -> tuple[list[Part], dict[str, str]]:
    """List the parts of the report of several runs. Also give its LaTeX tables, by file name."""
    results = list(overviews(runs))
    numbers = _Numbers()
    parts: list[Part] = [Heading(name, 1), Heading("The answer", 2)]
    files = {}
    for overview in results:
        parts += [Heading(overview.task, 3)] if len(results) > 1 else []
        parts += numbers.parts(overview.answer, "finding")
        stem = _slug(f"table-{overview.task}" if len(results) > 1 else "table")
        label = _slug(f"{name}-{overview.task}-{overview.metric}")
        files[f"{stem}.tex"] = as_float(
            overview.table(), f"tab:{label}", has_footer=bool(overview.ranking)
        )
    parts += [Paragraph(caution, "warning") for caution in cautions_across(runs)]
    if pairs := [table for overview in results for table in overview.pairs()]:
        parts += [Heading("Pairs of models", 2), *numbers.parts(pairs)]
    parts += [
        Heading("The runs", 2),
        *numbers.parts([*(overview.sources() for overview in results), _provenance_across(runs)]),
    ]
    return _printable_parts(parts), files


def _slug(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")


def _provenance_across(runs: Sequence[Snapshot]) -> Table:
    rows = [
        [
            label,
            state_of(run).name,
            run.manifest.data_hash,
            *(f"{count:,}" for count in run.views.once(unit_counts).values()),
        ]
        for label, run in by_label(runs).items()
    ]
    header = ["Data set", "State", "Hash of the data", "Planned", "Done", "Failed", "Remaining"]
    caption = f"The units of each run, at {datetime.now(UTC):{_MOMENT}}."
    return Table(caption, header, rows, labels=3)
