"""Estimate a Table's printed size, and split it where it would overflow a page.

Widths are in ems. LaTeX's article class has about 32 across and 38 lines down at its larger
font sizes, which is the tightest page that a table is likely to meet.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from etdid.report.tables.table import Entry, Interval, Latex, Row, Table

PAGE_WIDTH, PAGE_LINES = 32.5, 38
LABEL_CHARACTERS, HEADER_CHARACTERS = 24, 14
NARROWEST_NOTES = 0.5  # of the line
# A font command, its size relative to the text, and the least space beside a column in ems.
_FONTS = (("", 1.0, 0.5), (r"\small", 0.94, 0.4), (r"\footnotesize", 0.84, 0.25))
# A narrow table is spaced out towards this share of the line, so that its notes are short.
_COMFORTABLE, _USUAL_PADDING, _MOST_PADDING = 0.8, 0.6, 1.6
_SLACK = 0.8  # ems, for what the estimate of a width misses
_FIRST_PAGE = 24  # rows


@dataclass(frozen=True)
class Plan:
    """The table as panels that each fit across a page, and the font in which they do."""

    panels: tuple[Table, ...]
    font: str
    padding: float
    width: float  # in ems of that font
    is_tall: bool


def plan(table: Table, may_split: bool) -> Plan:
    """Use the largest font in which the table fits, and only then split it or let it run on."""
    label = max(_label_width(row, table) for row in _rows(table)) + 1
    widths = [_column_width(table, i) for i in range(table.n_columns)]
    panels: tuple[Table, ...] = (table,)
    _, scale, least = _FONTS[-1]
    if may_split and label + sum(widths) + 2 * least * len(widths) > PAGE_WIDTH / scale:
        group = table.together
        widest = max(sum(widths[i : i + group]) for i in range(0, len(widths), group))
        across = int((PAGE_WIDTH / scale - label) // (widest + 2 * least * group))
        panels = _split(table, max(across, 1))
        widths = [widest / group] * panels[0].n_columns
    content, gaps = label + sum(widths), 2 * len(widths)
    plans: list[Plan] = []
    for font, scale, least in _FONTS:
        room = (PAGE_WIDTH / scale - content - _SLACK) / gaps
        spaced = min((_COMFORTABLE * PAGE_WIDTH / scale - content) / gaps, _MOST_PADDING)
        padding = round(max(min(room, max(spaced, _USUAL_PADDING)), least), 2)
        if room >= least or (font == _FONTS[-1][0] and not plans):
            width = content + gaps * padding
            # Notes are always small, and as wide as the table.
            across_notes = 95 * max(width * scale / PAGE_WIDTH, NARROWEST_NOTES)
            around = len(" ".join(table.notes)) / across_notes + len(table.caption or "") / 60 + 3
            height = sum(map(count_lines, panels)) * scale + around
            plans.append(Plan(panels, font, padding, width, is_tall=height > PAGE_LINES))
    return next((found for found in plans if not found.is_tall), plans[0])


def filling_the_first_page(table: Table) -> Table:
    """The table with a group of rows moved to the top for each column that would start blank."""
    groups = [group for section in table.sections for group in _groups(section)]
    early = [row for group in groups for row in group][:_FIRST_PAGE]
    moved: list[tuple[Row, ...]] = []
    for i in range(table.n_columns):
        holding = [group for group in groups if _fills(group, i)]
        if holding and not _fills(early, i) and not any(_fills(group, i) for group in moved):
            moved.append(min(holding, key=len))
    rest = (
        tuple(row for group in _groups(section) if group not in moved for row in group)
        for section in table.sections
    )
    return replace(table, sections=(*moved, *filter(None, rest)))


def pages(table: Table, most: int) -> list[Table]:
    """The rows in even parts of at most `most` lines. Each repeats the heading that it is under."""
    count = -(-len(table.body) // most)
    size = len(table.body) / count
    parts: list[list[Row]] = [[]]
    heading: tuple[Row, ...] = ()
    for i, row in enumerate(table.body):
        follows = row.kind == "detail" or table.body[i - 1].kind == "heading"
        if i >= size * len(parts) and not follows:
            parts.append([] if row.kind == "heading" else list(heading))
        heading = (row,) if row.kind == "heading" else heading
        parts[-1].append(row)
    if len(parts) == 1:
        return [table]
    cut = [replace(table, sections=(tuple(part),)) for part in parts]
    return [*(replace(part, footer=()) for part in cut[:-1]), cut[-1]]


def _groups(section: tuple[Row, ...]) -> list[tuple[Row, ...]]:
    starts = [0, *(i for i, row in enumerate(section) if i and row.kind == "heading")]
    return [section[start:stop] for start, stop in pairwise([*starts, len(section)])]


def _fills(rows: Sequence[Row], column: int) -> bool:
    return any(row.entries and row.entries[column] for row in rows)


def label_lines(row: Row, table: Table) -> list[str]:
    """A label as it is set: on one line, unless it is long and the table has many columns."""
    most = LABEL_CHARACTERS if table.n_columns > 1 else 2 * LABEL_CHARACTERS
    if isinstance(row.label, Latex) or len(row.label) <= most:
        return [row.label]
    name, bracket, gloss = row.label.partition(" (")
    if bracket and max(len(name), len(gloss)) <= most + 4:
        return [name, f"({gloss}"]
    return textwrap.wrap(row.label, most if row not in table.header else HEADER_CHARACTERS + 2)


def _label_width(row: Row, table: Table) -> float:
    return max(map(text_width, label_lines(row, table)))


def count_lines(table: Table) -> float:
    """About how many lines the tabular takes."""
    wrapped = sum(
        max(len(label_lines(row, table)), *(_entry_lines(entry) for entry in row.entries))
        for row in _rows(table)
    )
    headings = sum(row.kind == "heading" for row in table.body)
    return wrapped + 1.3 * headings + 0.4 * (len(table.sections) + 3)


def _entry_lines(entry: Entry) -> int:
    return len(header_lines(entry)) if isinstance(entry, str) else 1


def _split(table: Table, across: int) -> tuple[Table, ...]:
    """Panels of equal width. A footer that describes the whole table goes under the last."""
    estimates = -(-table.n_columns // table.together)
    count = -(-estimates // across)
    size = -(-estimates // count) * table.together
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
    return max(0.5 * (before + after), *(_share_of_width(row, position) for row in _rows(table)))


def _share_of_width(row: Row, position: int) -> float:
    entry = row.entries[position]
    return _entry_width(entry) / (row.entries.count(entry) if row.kind == "spanning" else 1)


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
