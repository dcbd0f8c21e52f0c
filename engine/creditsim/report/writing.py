"""Writing the report into a folder: outline it, render its figures, and save it as HTML or Word."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from creditsim.errors import InputError, unknown
from creditsim.report.formats import Files
from creditsim.report.outline import Paragraph, Part, Picture, outline, outline_across
from creditsim.report.page import as_html
from creditsim.report.rendering import Renderer
from creditsim.results.snapshot import Snapshot
from creditsim.store.files import publish, writing_to
from creditsim.wording import listing

FORMATS = ("html", "docx")
_FIGURE_FILE = re.compile(r"\d{2,}-[a-z0-9-]*\.(png|svg|pdf)")


class Written(NamedTuple):
    path: Path
    notes: list[str]


def write_report(run: Snapshot, out: Path, renderer: Renderer, form: str = "html") -> Written:
    _check_format(form)
    return _write(outline(run), out, renderer, form)


def write_report_across(
    parent: Path, runs: Mapping[str, Snapshot], out: Path, renderer: Renderer, form: str = "html"
) -> Written:
    """Write the report of a folder of runs, and its tables of results as LaTeX."""
    _check_format(form)
    parts, tables = outline_across(parent.resolve().name, list(runs.values()))
    written = _write(parts, out, renderer, form)
    with writing_to(out):
        for file, text in tables.items():
            publish(out / file, text)
    written.notes.extend(f"As LaTeX: {out / file}" for file in tables)
    return written


def _check_format(form: str) -> None:
    if form not in FORMATS:
        raise InputError(unknown("format", form, FORMATS))


def _write(parts: list[Part], out: Path, renderer: Renderer, form: str) -> Written:
    pictures = [part for part in parts if isinstance(part, Picture)]
    rendered = renderer.render([picture.figure for picture in pictures])
    images = {picture.name: files for picture, files in zip(pictures, rendered, strict=True)}
    notes = []
    if lacking := sorted(renderer.lacking_letters):
        notes.append(
            f"No font on this machine has the letters {listing(lacking)}, so figures may show "
            "boxes for them. Install one that does, such as Noto Sans, delete Matplotlib's list "
            "of fonts from its cache, and write the report again."
        )
    parts[1:1] = [Paragraph(note, "note") for note in notes]
    if form == "docx":
        from creditsim.report.word import as_word

        content = as_word(parts, images)
    else:
        content = as_html(parts, images).encode()
    path = out / f"report.{form}"
    with writing_to(out):
        _write_figures(pictures, images, out / "figures")
        publish(path, content)
    return Written(path, notes)


def _write_figures(pictures: Sequence[Picture], images: Mapping[str, Files], folder: Path) -> None:
    """Write each figure's files, and remove those of an earlier report."""
    stale = {path for path in folder.glob("*") if _FIGURE_FILE.fullmatch(path.name)}
    for number, (name, figure) in enumerate(pictures, start=1):
        slug = re.sub(r"[^a-z0-9]+", "-", figure.name.lower())[:60].strip("-")
        stem = f"{number:02}-{slug}"
        for suffix, content in images[name].items():
            publish(folder / f"{stem}.{suffix}", content)
            stale.discard(folder / f"{stem}.{suffix}")
    for path in stale:
        path.unlink(missing_ok=True)
