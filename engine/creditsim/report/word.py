"""The report as a Word file, with Word's own headings, captions and tables."""

import io
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Mm, Pt, RGBColor

from creditsim.report.formats import Files
from creditsim.report.grids import PAGE_WIDTH, Grid
from creditsim.report.outline import Heading, Paragraph, Part
from creditsim.wording import Best, printable

_TEXT_WIDTH_MM = 180
_MAX_PICTURE_MM = 225
_ROWS_KEPT_TOGETHER = 16
_STYLES = {
    "plain": "Normal",
    "note": "Note",
    "finding": "Finding",
    "point": "List Bullet",
    "warning": "Warning",
}


def as_word(parts: Sequence[Part], images: Mapping[str, Files]) -> bytes:
    document = _blank()
    for part in parts:
        if isinstance(part, Heading):
            heading = document.add_heading(part.text, part.level - 1)
            heading.paragraph_format.page_break_before = part.starts_page
        elif isinstance(part, Paragraph):
            document.add_paragraph(part.text, _STYLES[part.kind])
        elif isinstance(part, Grid):
            _caption(document, part.name, part.caption).paragraph_format.keep_with_next = True
            _table(document, part)
        else:
            holder = document.add_paragraph()
            holder.paragraph_format.keep_with_next = True
            picture = holder.add_run().add_picture(io.BytesIO(images[part.name]["png"]))
            scale = min(Mm(_TEXT_WIDTH_MM) / picture.width, Mm(_MAX_PICTURE_MM) / picture.height)
            picture.width, picture.height = int(scale * picture.width), int(scale * picture.height)
            _caption(document, part.name, printable(part.figure.caption))
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _blank() -> Any:
    document = docx.Document()
    about = document.core_properties
    about.author, about.comments = "creditsim", ""
    about.created = about.modified = datetime.now(UTC)
    page = document.sections[0]
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = Mm(15)
    page.top_margin = page.bottom_margin = Mm(18)
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    # The library has no call for a field.
    number = OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"})
    footer.paragraph_format.element.append(number)
    styles: Any = document.styles
    for name in ("Note", "Finding", "Warning", "Table Text"):
        styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = styles["Normal"]
    styles["Normal"].font.name = "Arial"
    styles["Normal"].font.size = Pt(9.5)
    styles["Normal"].paragraph_format.space_after = Pt(6)
    styles["Normal"].paragraph_format.line_spacing = 1.1
    for name in ("Note", "Caption"):
        styles[name].font.size = Pt(8.5)
        styles[name].font.color.rgb = RGBColor.from_string("555555")
    styles["Caption"].font.bold = False
    styles["Caption"].paragraph_format.space_before = Pt(6)
    styles["Finding"].font.color.rgb = RGBColor.from_string("004A75")
    styles["Finding"].paragraph_format.keep_with_next = True
    styles["Warning"].font.color.rgb = RGBColor.from_string("A04000")
    styles["Table Text"].font.size = Pt(8.5)
    styles["Table Text"].paragraph_format.space_after = Pt(1)
    return document


def _caption(document: Any, name: str, text: str) -> Any:
    caption = document.add_paragraph(style="Caption")
    caption.add_run(f"{name}. ").bold = True
    caption.add_run(text)
    return caption


def _table(document: Any, grid: Grid) -> None:
    rows = [grid.header, *grid.rows] if grid.header else grid.rows
    table = document.add_table(len(rows), len(grid.widths), "Table Grid")
    table.autofit = False
    room = max(PAGE_WIDTH, sum(grid.widths))
    widths = [Mm(_TEXT_WIDTH_MM * width / room) for width in grid.widths]
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    style = document.styles["Table Text"]
    for position, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        is_header = bool(grid.header) and not position
        keeps_with_next = is_header or position + 1 < len(rows) <= _ROWS_KEPT_TOGETHER
        for index, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.width = widths[index]
            [paragraph] = cell.paragraphs
            paragraph.style = style
            paragraph.add_run(text).bold = is_header or isinstance(text, Best) or None
            paragraph.paragraph_format.keep_with_next = keeps_with_next or None
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if index >= grid.labels else None
    # The library has no call to keep a row on one page, or to repeat the header on each.
    for position, element in enumerate(document.element.xpath("(//w:tbl)[last()]/w:tr")):
        element.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
        if grid.header and not position:
            element.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    document.add_paragraph(style="Table Text")
