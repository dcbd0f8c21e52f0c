"""What a notebook shows for a run: its findings, its main table and its warnings."""

from jinja2 import Environment

from creditsim.results.comparing import summarise
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import all_cautions, unit_counts
from creditsim.wording import cell_text

_MAX_ROWS = 30
_LEFT_OUT = ("sd", "mc_error", "mc_low", "mc_high")
_TEMPLATE = """
<p><b>{{ path }}</b>: {{ counts.done }} of {{ counts.planned }} units done.</p>
<ul>{% for finding in findings %}<li>{{ finding }}</li>{% endfor %}</ul>
<table>
<tr>{% for name in names %}<th>{{ name }}</th>{% endfor %}</tr>
{% for row in rows %}<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>{% endfor %}
</table>
{% if total > rows|length %}<p>The first {{ rows|length }} of {{ total }} rows.</p>{% endif %}
{% for caution in cautions %}<p>{{ caution }}</p>{% endfor %}
"""


def as_html(run: Snapshot) -> str:
    if run.task.headline_sql is None:
        table = summarise(run.samples([run.task.main_metric], None)).drop_columns(list(_LEFT_OUT))
    else:
        table = run.views.sql(run.task.headline_sql)
    template = Environment(autoescape=True).from_string(_TEMPLATE)
    return template.render(
        path=run.path,
        counts=run.views.once(unit_counts),
        findings=[finding for chapter in run.task.report(run) for finding in chapter.findings],
        names=table.column_names,
        rows=[list(map(cell_text, row.values())) for row in table.slice(0, _MAX_ROWS).to_pylist()],
        total=len(table),
        cautions=run.views.once(all_cautions),
    )
