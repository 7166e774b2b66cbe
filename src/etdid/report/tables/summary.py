"""A summary: a headline, tables, facts and notes, as text that also displays in a notebook."""

import sys
from collections.abc import Sequence
from dataclasses import replace

from etdid.report.tables.html import paragraphs, to_html
from etdid.report.tables.plain_text import WIDTH, to_text, wrap
from etdid.report.tables.table import Row, Table

MOST_LINES = 70
_LONGEST_TEXT = 36

Facts = Sequence[tuple[str, str]]


def printable(text: str) -> str:
    """With escapes for any character that the console cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


class Summary(str):
    """Text that prints as it stands, and shows as HTML in a notebook."""

    _html: str

    def __str__(self) -> str:
        return printable(self)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def make_summary(
    title: str,
    headline: Facts,
    tables: Sequence[Table],
    notes: Sequence[str],
    full: bool,
    facts: Facts = (),
) -> Summary:
    """Put the parts together in both forms. Unless `full`, the last notes give way to the limit."""
    if not full:
        title, tables = _clipped(title, WIDTH), list(map(_narrowed, tables))
    most = None if full else 4
    width = max((len(name) for name, _ in [*headline, *facts]), default=0) + 2

    def listed(pairs: Facts) -> list[str]:
        return [
            line
            for name, text in pairs
            for line in wrap(text, f"{name}:".ljust(width), " " * width, most=most)
        ]

    blocks = [[title, "=" * len(title), *listed(headline)]]
    blocks += [to_text(table).splitlines() for table in tables]
    blocks = [block for block in [*blocks, listed(facts)] if block]
    wrapped = [wrap(note, "- ", "  ") for note in notes]
    room, count = MOST_LINES - sum(len(block) + 1 for block in blocks), len(notes)
    if not full and sum(map(len, wrapped)) > room:
        while count and sum(map(len, wrapped[:count])) >= room:
            count -= 1
        notes = [*notes[:count], f"And {len(notes) - count} more; see summary(full=True)."]
        wrapped = [*wrapped[:count], [f"- {notes[-1]}"]]
    blocks.append([line for note in wrapped for line in note])
    lines = "\n\n".join("\n".join(block) for block in blocks if block).splitlines()
    if not full and len(lines) > MOST_LINES:
        lines[MOST_LINES - 1 :] = ["... see summary(full=True)."]
    summary = Summary("\n".join(line.rstrip() for line in lines))
    parts = [paragraphs([(title, ""), *headline]), *map(to_html, tables), paragraphs(facts)]
    summary._html = "".join([*parts, paragraphs([("", f"• {note}") for note in notes])])
    return summary


def _clipped(text: str, width: int = _LONGEST_TEXT) -> str:
    return text if len(text) <= width else f"{text[: width - 3]}..."


def _narrowed(table: Table) -> Table:
    """The table within the width: long labels are cut short, and then the last columns go."""

    def is_wide(table: Table) -> bool:
        return max(map(len, to_text(table).splitlines())) > WIDTH + 2

    def cut(rows: tuple[Row, ...], count: int) -> tuple[Row, ...]:
        return tuple(
            replace(
                row,
                label=_clipped(row.label, WIDTH if row.kind == "heading" else 44),
                entries=tuple(
                    _clipped(e) if isinstance(e, str) else e for e in row.entries[:count]
                ),
            )
            for row in rows
        )

    narrow = table
    for count in range(table.n_columns, 0, -table.together):
        if not is_wide(narrow):
            break
        notes = table.notes
        if count < table.n_columns:
            notes = ("Some columns are left out; see summary(full=True).", *notes)
        sections = tuple(cut(section, count) for section in table.sections)
        header, footer = cut(table.header, count), cut(table.footer, count)
        narrow = replace(table, header=header, sections=sections, footer=footer, notes=notes)
    return narrow
