"""Putting the page together, and writing it with its figures."""

from __future__ import annotations

import base64
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from creditsim.report.rendering import Renderer
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import all_cautions, failures, unit_counts
from creditsim.spec.yaml_text import dump_yaml
from creditsim.store.files import publish_text, publishing, writing_to
from creditsim.task.chapters import Block, Chapter, Figure, Table
from creditsim.wording import cell_text

_FIGURE_FILE = re.compile(r"\d{2,}-[a-z0-9-]*\.(png|svg)")
_MOMENT = "%Y-%m-%d %H:%M:%S UTC"


def write_report(run: Snapshot, out: Path, renderer: Renderer) -> Path:
    chapters = [chapter for chapter in run.task.report(run) if chapter.blocks or chapter.findings]
    chapters += [_problems(run), _provenance(run)]
    figures = [block for one in chapters for block in one.blocks if isinstance(block, Figure)]
    templates = Environment(
        loader=PackageLoader("creditsim.report", "."), autoescape=True, undefined=StrictUndefined
    )
    templates.tests |= {"table": _is_table, "figure": _is_figure}
    templates.filters["cell"] = cell_text
    with writing_to(out):
        page = templates.get_template("page.html").render(
            name=run.spec.name,
            notes=run.manifest.notes,
            counts=run.views.once(unit_counts),
            cautions=run.views.once(all_cautions),
            chapters=chapters,
            images=_write_figures(figures, out / "figures", renderer),
            spec=dump_yaml(run.manifest.spec),
        )
        publish_text(out / "report.html", page)
    return out / "report.html"


def _is_table(block: Block) -> bool:
    return isinstance(block, Table)


def _is_figure(block: Block) -> bool:
    return isinstance(block, Figure)


def _write_figures(figures: Sequence[Figure], folder: Path, renderer: Renderer) -> list[str]:
    """Each figure's SVG in base 64, for the page. An earlier report's figures are removed."""
    stale = {path for path in folder.glob("*") if _FIGURE_FILE.fullmatch(path.name)}
    images = []
    renderings = zip(figures, renderer.render(figures), strict=True)
    for number, (figure, rendered) in enumerate(renderings, start=1):
        stem = f"{number:02}-{re.sub(r'[^a-z0-9]+', '-', figure.name.lower())[:60].strip('-')}"
        for suffix, content in rendered.items():
            with publishing(folder / f"{stem}.{suffix}") as file:
                file.write(content)
            stale.discard(folder / f"{stem}.{suffix}")
        images.append(base64.b64encode(rendered["svg"]).decode())
    for path in stale:
        path.unlink(missing_ok=True)
    return images


def _problems(run: Snapshot) -> Chapter:
    errors = [[row["error"], row["models"], row["units"]] for row in failures(run).to_pylist()]
    blocks: list[Block] = list(run.views.once(all_cautions)) or [
        "Every planned unit finished, with no warning."
    ]
    if errors:
        blocks.append(Table("Failed units.", ["Error", "Models", "Units"], errors, labels=2))
    return Chapter("Failures and warnings", blocks)


def _provenance(run: Snapshot) -> Chapter:
    manifest = run.manifest
    counts = run.views.once(unit_counts)
    facts: list[list[object]] = [
        ["Task", manifest.task],
        ["Seed", run.spec.seed],
        ["Hash of the data's content", manifest.data_hash],
        [
            "Units",
            ", ".join(f"{count:,} {name}" for name, count in counts.items()),
        ],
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
    return Chapter(
        "Provenance",
        [
            Table("The run.", [], facts, labels=2),
            Table("Its launches.", header, launches, labels=4),
        ],
    )
