"""The rows and columns of a Table in LaTeX."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from etdid.report.tables.escape import escape
from etdid.report.tables.page import header_lines, label_lines
from etdid.report.tables.stars import DAGGER
from etdid.report.tables.table import FAILED, Entry, Interval, Latex, Number, Row, Table

_LONGEST_HEADING = 44


def tabular(*panels: Table) -> list[str]:
    """The panels, one under another."""
    lines = [rf"\begin{{tabular}}{{{columns(panels)}}}", r"\toprule"]
    for i, panel in enumerate(panels):
        if i:
            lines.append(r"\midrule\addlinespace")
        lines += head(panel) + body(panel, False)
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def unbreakable_rule(table: Table, thickness: str) -> str:
    """A longtable may break at booktabs' rules, which would strand its footer and notes."""
    return (
        rf"\noalign{{\nobreak\vskip\aboverulesep}}\multispan{{{table.n_columns + 1}}}"
        rf"\leaders\hrule height{thickness}\hfill\cr\noalign{{\nobreak\vskip\belowrulesep}}"
    )


def columns(panels: Sequence[Table]) -> str:
    """Columns that align on the decimal point."""
    columns = []
    for i in range(panels[0].n_columns):
        before, after = map(max, zip(*(panel.decimal_widths(i) for panel in panels), strict=True))
        entries = (entry for panel in panels for entry in panel.column(i))
        # In maths a minus is half a digit wider than a digit.
        before += any(isinstance(entry, Number) and entry.text.startswith("-") for entry in entries)
        columns.append(f"D{{.}}{{.}}{{{max(before, 1)}.{max(after - 1, 0)}}}")
    return f"@{{}}l{''.join(columns)}@{{}}"


def head(table: Table) -> list[str]:
    """The header rows, with a rule under each title that spans others."""
    lines = []
    for row in table.header:
        lines.append(_row(row, table, "") + r" \\")
        start = 2
        for _, span in row.spans():
            if row is not table.header[-1]:
                lines.append(rf"\cmidrule(lr){{{start}-{start + span - 1}}}")
            start += span
    return [*lines, r"\midrule"]


def body(table: Table, breakable: bool) -> list[str]:
    """The sections and the footer. If `breakable`, with the places where a page may end."""
    lines: list[str] = []
    rule = unbreakable_rule(table, r"\lightrulewidth") if breakable else r"\midrule"
    for section in filter(None, (*table.sections, table.footer)):
        if lines:
            lines.append(rule)
        indent = r"\quad " if any(row.kind == "heading" for row in section) else ""
        for i, row in enumerate(_labels_moved_down(section, table)):
            following = section[i + 1].kind if i + 1 < len(section) else None
            glued = (
                row.kind == "heading" or following in ("detail", None) or section is table.footer
            )
            if row.kind == "heading" and i:
                lines.append(r"\addlinespace")
            text = (
                _heading(row, table.n_columns)
                if row.kind == "heading"
                else _row(row, table, indent)
            )
            lines.append(text + (r" \\*" if glued and breakable else r" \\"))
    return lines


def _heading(row: Row, n_columns: int) -> str:
    kind = "l" if len(row.label) <= _LONGEST_HEADING else "p{22em}"
    return rf"\multicolumn{{{n_columns + 1}}}{{@{{}}{kind}}}{{\textit{{{_text(row.label)}}}}}"


def _row(row: Row, table: Table, indent: str) -> str:
    lines = [_text(line) for line in label_lines(row, table)]
    label = indent + _stacked(lines, "l") if row.label else ""
    return " & ".join([label, *(_entry(entry, span) for entry, span in row.spans())])


def _labels_moved_down(section: Sequence[Row], table: Table) -> list[Row]:
    """Where a label takes two lines and its estimate has a line beneath, they go side by side."""
    rows = list(section)
    for i, (row, below) in enumerate(pairwise(section)):
        lines = label_lines(row, table)
        if below.kind == "detail" and len(lines) == 2:
            rows[i : i + 2] = (
                replace(r, label=Latex(escape(t))) for r, t in zip((row, below), lines, strict=True)
            )
    return rows


def _stacked(lines: Sequence[str], alignment: str) -> str:
    if len(lines) == 1:
        return lines[0]
    return rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}" + r"\\ ".join(lines) + r"\end{tabular}"


def _text(text: str) -> str:
    """Escaped text, with a true minus in a number such as an event time."""
    if isinstance(text, Latex):
        return "{" + text + "}"
    return f"${text}$" if re.fullmatch(r"-[0-9.]+", text) else escape(text)


def _entry(entry: Entry, span: int) -> str:
    if isinstance(entry, Number):
        marks = entry.stars.replace(DAGGER, r"\dagger")
        stars = f"^{{{marks}}}" if "." in entry.text else rf"\rlap{{$^{{{marks}}}$}}"
        return entry.text.replace(",", "{,}") + (stars if marks else "")
    if not entry and span == 1:
        return ""
    if isinstance(entry, Interval):
        text = f"${entry}$"
    else:
        text = "--" if entry == FAILED else _stacked(list(map(_text, header_lines(entry))), "c")
    return rf"\multicolumn{{{span}}}{{c}}{{{text}}}"
