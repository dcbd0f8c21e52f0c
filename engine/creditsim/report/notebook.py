"""What a notebook shows for a run: its answer, or its findings and main table; and its warnings."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jinja2 import Environment

from creditsim.results.comparing import summarise
from creditsim.results.readable import closing_table
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import all_cautions, unit_counts
from creditsim.task.chapters import Block, Table
from creditsim.wording import Best, cell_text

_MAX_ROWS = 30
_LEFT_OUT = ("sd", "mc_error", "mc_low", "mc_high")
_TEMPLATE = """
<p><b>{{ path }}</b>: {{ counts.done }} of {{ counts.planned }} units done.</p>
{% for block in blocks %}{% if block is string %}<p>{{ block }}</p>{% else %}
<table>
<tr>{% for name in block.header %}<th>{{ name }}</th>{% endfor %}</tr>
{% for row in block.rows %}<tr>{% for cell in row -%}
<td>{% if is_best(cell) %}<b>{{ cell }}</b>{% else %}{{ text(cell) }}{% endif %}</td>
{%- endfor %}</tr>
{% endfor %}</table>
<p>{{ block.caption }}</p>
{% endif %}{% endfor %}
"""


def as_html(run: Snapshot) -> str:
    answer = run.views.once(run.task.answer)
    blocks = [*(answer or _findings_and_table(run)), *run.views.once(all_cautions)]
    return page_of(run.path, run.views.once(unit_counts), blocks)


def page_of(path: Path, counts: Mapping[str, int], blocks: Sequence[Block]) -> str:
    template = Environment(autoescape=True).from_string(_TEMPLATE)
    return template.render(
        path=path,
        counts=counts,
        blocks=[block for block in blocks if isinstance(block, str | Table)],
        text=cell_text,
        is_best=lambda cell: isinstance(cell, Best),
    )


def _findings_and_table(run: Snapshot) -> list[Block]:
    if run.task.headline_sql is None:
        table = summarise(run.samples([run.task.main_metric], None)).drop_columns(list(_LEFT_OUT))
    else:
        table = run.views.sql(run.task.headline_sql)
    cut = f"The first {_MAX_ROWS} of {len(table)} rows." if len(table) > _MAX_ROWS else ""
    findings = [finding for chapter in run.task.report(run) for finding in chapter.findings]
    return [*findings, closing_table(run, cut, table.slice(0, _MAX_ROWS))]
