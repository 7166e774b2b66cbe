"""Estimate a Table's printed size, and split it where it would overflow a page.

Widths are in ems. LaTeX's article class has about 32 across and 38 lines down at its larger
font sizes, which is the tightest page that a table is likely to meet.
"""

import textwrap
from dataclasses import dataclass, replace
from itertools import product

from etdid.report.tables.table import Entry, Interval, Latex, Row, Table

PAGE_WIDTH, PAGE_LINES = 32.5, 38
NOTES_WIDTH = 0.7
LABEL_CHARACTERS, HEADER_CHARACTERS = 24, 14
# A font command, its size relative to the text, and the least space beside a column in ems.
_FONTS = (("", 1.0, 0.6), (r"\small", 0.94, 0.45), (r"\footnotesize", 0.84, 0.25))


@dataclass(frozen=True)
class Plan:
    """The table as panels that each fit across a page, and the font in which they do."""

    panels: tuple[Table, ...]
    font: str
    padding: float
    notes_width: float  # at least this share of the line
    is_tall: bool


def plan(table: Table, may_split: bool) -> Plan:
    """Use the largest font in which the table fits, and only then split it or let it run on."""
    label = max(min(text_width(row.label), LABEL_CHARACTERS * 0.52) for row in _rows(table)) + 1
    widths = [_column_width(table, i) for i in range(table.n_columns)]
    fonts = []
    for font, scale, least in _FONTS:
        padding = (PAGE_WIDTH / scale - label - sum(widths)) / (2 * len(widths))
        if padding >= least:
            fonts.append((font, scale, round(min(padding, _FONTS[0][2]), 2)))
    panels: tuple[Table, ...] = (table,)
    if not fonts:
        fonts = [_FONTS[-1]]
        _, scale, padding = _FONTS[-1]
        across = int((PAGE_WIDTH / scale - label) // (max(widths) + 2 * padding))
        panels = _split(table, max(across, 1)) if may_split else panels
    lines = sum(map(_lines, panels))
    # Notes are always small. They are set narrow to suit the table, and wide to save height.
    for (font, scale, padding), width in product(fonts, (NOTES_WIDTH, 1.0)):
        around = len(" ".join(table.notes)) / (95 * width) + len(table.caption or "") / 60 + 3
        if lines * scale + around <= PAGE_LINES:
            return Plan(panels, font, padding, width, is_tall=False)
    return Plan(panels, fonts[0][0], fonts[0][2], NOTES_WIDTH, is_tall=True)


def _lines(table: Table) -> float:
    rows = _rows(table)
    wrapped = sum(
        max(len(row.label) // LABEL_CHARACTERS + 1, *(_entry_lines(e) for e in row.entries))
        for row in rows
    )
    headings = sum(row.kind == "heading" for row in table.body)
    return wrapped + 1.3 * headings + 0.4 * (len(table.sections) + 3)


def _entry_lines(entry: Entry) -> int:
    return len(header_lines(entry)) if isinstance(entry, str) else 1


def _split(table: Table, across: int) -> tuple[Table, ...]:
    """Panels of equal width. A footer that describes the whole table goes under the last."""
    count = -(-table.n_columns // across)
    size = -(-table.n_columns // count)
    panels = [_panel(table, start, size) for start in range(0, table.n_columns, size)]
    if not any(panel.footer for panel in panels[1:]):
        footer = panels[0].footer
        panels[0] = replace(panels[0], footer=())
        panels[-1] = replace(panels[-1], footer=footer)
    return tuple(panels)


def header_lines(text: str) -> list[str]:
    """A long column title as several short lines."""
    if isinstance(text, Latex):
        return [text]
    return textwrap.wrap(text, HEADER_CHARACTERS, break_on_hyphens=False) or [""]


def text_width(text: str) -> float:
    """About how wide text prints. Of raw LaTeX, about half is markup."""
    width = sum(
        0.3 if c in " .,:;()[]ilftj" else 0.75 if c.isupper() or c in "=mw-" else 0.5 for c in text
    )
    return width / 2 if isinstance(text, Latex) else width


def _rows(table: Table) -> list[Row]:
    return [row for row in (*table.header, *table.body, *table.footer) if row.entries]


def _column_width(table: Table, position: int) -> float:
    before, after = table.decimal_widths(position)
    return max(
        0.5 * (before + after), *(_entry_width(row.entries[position]) for row in _rows(table))
    )


def _entry_width(entry: Entry) -> float:
    if isinstance(entry, str):
        return max(map(text_width, header_lines(entry)))
    return text_width(str(entry)) if isinstance(entry, Interval) else 0


def _panel(table: Table, start: int, size: int) -> Table:
    """Some of the columns, padded to `size`, without the rows that are blank in them."""

    def cut(rows: tuple[Row, ...]) -> tuple[Row, ...]:
        kept: list[Row] = []
        for row in rows:
            entries = (row.entries[start : start + size] + ("",) * size)[:size]
            if row.kind == "heading":
                kept = [*_without_last_heading(kept), row]
            elif any(entries):
                kept.append(replace(row, entries=entries))
        return tuple(_without_last_heading(kept))

    sections = tuple(filter(None, map(cut, table.sections)))
    return replace(table, header=cut(table.header), sections=sections, footer=cut(table.footer))


def _without_last_heading(rows: list[Row]) -> list[Row]:
    return rows[:-1] if rows and rows[-1].kind == "heading" else rows
