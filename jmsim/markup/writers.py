"""A table as plain text, HTML, CSV, Markdown and LaTeX. Users' text stays text in each."""

import csv
import io
import textwrap
from html import escape

from jmsim.markup.spreadsheets import inert
from jmsim.markup.tables import ColumnGroup, TextCell, TextTable
from jmsim.markup.text import NO_MATHEMATICS, latex, markdown

_LATEX_NEEDS = (
    r"% Needs \usepackage{booktabs}. With \usepackage{graphicx}, a wide table shrinks to fit."
)
_LATEX_SHRINK = (
    r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"
)


def as_text(table: TextTable) -> str:
    header = ["", *(str(column.group + column.label) for column in table.columns)]
    cells = [[str(row.label), *(cell.text + cell.mark for cell in row.cells)] for row in table.rows]
    first, *widths = (max(map(len, column)) + 2 for column in zip(header, *cells, strict=True))

    def aligned(label: str, *texts: str) -> str:
        return ("  " + label.ljust(first - 2) + "".join(map(str.rjust, texts, widths))).rstrip()

    lines = [table.title, aligned(*header)]
    heading = ""
    for row, texts in zip(table.rows, cells, strict=True):
        if row.heading != heading:
            lines.append(heading := row.heading)
        lines.append(aligned(*texts))
    return "\n".join([*lines, "", *(textwrap.fill(note, 100) for note in table.notes)]).rstrip()


def as_html(table: TextTable) -> str:
    """One element, which carries its own style and holds in a page of any encoding."""
    span = len(table.columns) + 1

    def cell(tag: str, content: str, style: str, attribute: str = "") -> str:
        return f'<{tag}{attribute} style="padding:0.2em 0.7em;{style}">{content}</{tag}>'

    def across(tag: str, text: str, style: str) -> str:
        return f"<tr>{cell(tag, escape(text), f'text-align:left;{style}', f' colspan={span}')}</tr>"

    heads = ["", *((column.group + column.label).html() for column in table.columns)]
    header = "".join(cell("th", head, "text-align:right") for head in heads)
    lines = [
        f'<table class="jmsim {NO_MATHEMATICS}" style="border-collapse:collapse">',
        f'<caption style="caption-side:top;font-weight:bold">{escape(table.title)}</caption>',
        f'<thead style="border-top:2px solid;border-bottom:1px solid"><tr>{header}</tr></thead>',
        '<tbody style="border-bottom:2px solid">',
    ]
    for heading, rows in table.sections:
        if heading:
            lines.append(across("th", heading, "font-style:italic"))
        for row in rows:
            label = cell("td", row.label.html(), "text-align:left;padding-left:1.7em")
            texts = (escape(own.text + own.mark) for own in row.cells)
            numbers = "".join(cell("td", t, "text-align:right;white-space:nowrap") for t in texts)
            lines.append(f"<tr>{label}{numbers}</tr>")
    # With no width of their own, the notes wrap to that of the table.
    notes = [across("td", note, "font-size:smaller;max-width:0") for note in table.notes]
    lines += ["</tbody>", "<tfoot>", *notes, "</tfoot>", "</table>", ""]
    return "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()


def as_csv(lines: list[list[str]], notes: list[str]) -> str:
    """The notes follow, in rows of their own."""
    every = [*lines, *(_padded(f"Note: {note}", len(lines[0])) for note in notes)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, line) for line in every)
    return text.getvalue()


def _padded(first: str, length: int) -> list[str]:
    return [first, *("" for _ in range(length - 1))]


def as_markdown(table: TextTable) -> str:
    header = ["", *((column.group + column.label).html(markdown) for column in table.columns)]
    body = []
    for heading, rows in table.sections:
        if heading:
            body.append(_padded(f"**{markdown(heading)}**", len(header)))
        for row in rows:
            cells = [markdown(cell.text) + cell.mark for cell in row.cells]
            body.append([row.label.html(markdown), *cells])
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    rule = ["-" * widths[0], *(":".rjust(width, "-") for width in widths[1:])]
    grid = "\n".join(_markdown_row(line, widths) for line in [header, rule, *body])
    paragraphs = [f"**{markdown(table.title)}**", grid, *map(markdown, table.notes)]
    return "\n\n".join(paragraphs) + "\n"


def _markdown_row(cells: list[str], widths: list[int]) -> str:
    aligned = [cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]
    return f"| {' | '.join(aligned)} |"


def as_latex(table: TextTable) -> str:
    """A float for a document with booktabs. A wide one is scaled to the line, with graphicx."""
    notes = [
        rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {latex(note)}}}"
        for note in table.notes
    ]
    lines = [
        _LATEX_NEEDS,
        r"\begin{table}[htbp]",
        r"\centering\small",
        rf"\caption{{{latex(table.title)}}}",
        r"\sbox0{%",
        *_latex_tabular(table),
        "}%",
        _LATEX_SHRINK,
        r"\usebox0",
        *notes,
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _latex_tabular(table: TextTable) -> list[str]:
    count = len(table.columns)
    lines = [rf"\begin{{tabular}}{{l{'r' * count}}}", r"\toprule"]
    if table.groups:
        lines += _latex_upper_header(table.groups)
    lines.append(_latex_row(["", *(column.label.latex() for column in table.columns)]))
    lines.append(r"\midrule")
    for heading, rows in table.sections:
        if heading:
            across = rf"\multicolumn{{{count + 1}}}{{l}}{{\textit{{{latex(heading)}}}}}"
            lines.append(_latex_row([across]))
        for row in rows:
            lines.append(_latex_row([row.label.latex(), *map(_latex_cell, row.cells)]))
    return [*lines, r"\bottomrule", r"\end{tabular}%"]


def _latex_upper_header(groups: list[ColumnGroup]) -> list[str]:
    labels = [rf"\multicolumn{{{span}}}{{c}}{{{label.latex()}}}" for label, span in groups]
    lines = [_latex_row(["", *labels])]
    first = 2  # Column 1 holds the rows' labels.
    for label, span in groups:
        if label:
            lines.append(rf"\cmidrule(lr){{{first}-{first + span - 1}}}")
        first += span
    return lines


def _latex_cell(cell: TextCell) -> str:
    text = latex(cell.text).replace("-", "$-$")
    if cell.mark:
        text += rf"\rlap{{\textsuperscript{{{latex(cell.mark)}}}}}"
    return text


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
