"""Render a `Table` as plain text or as Markdown. The tabulate package lines up the columns.

`one_line` and `wrap` also prepare the prose that goes around a table.
"""

import re
import textwrap

from etdid.report.tables.table import DecimalWidths, Entry, Numeral, Row, Table

# The number of characters at which prose wraps, so that it fits a console of 100.
WIDTH = 98
# Notes wrap to the width of their table, but never to fewer characters than this.
_NARROWEST_NOTES = 60
# The characters that Markdown could read as markup.
_MARKDOWN_SPECIALS = re.compile(r"([\\`*_{}\[\]<>|#$~&!])")


def to_text(table: Table) -> str:
    """Return the table as text, aligned on the decimal points, with rules between its parts."""
    parts = [part for part in (table.header, *table.sections, table.footer) if part]
    widths = [table.decimal_widths(i) for i in range(table.n_columns)]
    has_headings = any(row.kind == "heading" for row in table.body)

    # Headings stay out of the grid, where a long one would widen the column of labels.
    grid = []
    for part in parts:
        indent = "  " if has_headings and part in table.sections else ""
        for row in part:
            if row.kind != "heading":
                entries = map(_padded, _entries_without_repeats(row), widths)
                grid.append([indent + one_line(row.label), *entries])
    grid_lines = _tabulate(grid, table_format="plain", alignment="center").splitlines()
    rule = "-" * max(map(len, grid_lines))

    lines = wrap(table.caption or "")
    remaining = iter(grid_lines)
    for part in parts:
        lines.append(rule)
        lines += [one_line(row.label) if row.kind == "heading" else next(remaining) for row in part]
    notes_width = min(max(len(rule), _NARROWEST_NOTES), WIDTH)
    return "\n".join([*lines, rule, *wrap(" ".join(table.notes), width=notes_width)])


def to_markdown(table: Table) -> str:
    """Return the table as a Markdown pipe table, with the caption above it and the notes below."""
    rows = [*table.header, *table.body]
    # Markdown has no rules, so the footer would fall under the last heading.
    if table.footer and any(row.kind == "heading" for row in rows):
        rows.append(Row("Sample and method", kind="heading"))
    rows += table.footer
    grid = [_markdown_row(row, table.n_columns) for row in rows]
    blocks = [f"**{_escape_markdown(table.caption)}**"] if table.caption else []
    blocks.append(_tabulate(grid, table_format="pipe", alignment="right", headers="firstrow"))
    blocks.append(_escape_markdown(" ".join(table.notes)))
    return "\n\n".join(blocks).rstrip() + "\n"


def one_line(text: object) -> str:
    """Return text with spaces for its line breaks and control characters, which upset a layout."""
    return "".join(char if char.isprintable() else " " for char in str(text))


def wrap(
    text: str,
    first_indent: str = "",
    indent: str = "",
    width: int = WIDTH,
    max_lines: int | None = None,
) -> list[str]:
    """Break text into lines of at most `width` characters, ending in "..." if over `max_lines`.

    The first line opens with `first_indent`, and the others with `indent`.
    """
    return textwrap.wrap(
        one_line(text),
        width,
        max_lines=max_lines,
        placeholder=" ...",
        initial_indent=first_indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def _entries_without_repeats(row: Row) -> list[Entry]:
    """Return an entry for each column, with a spanning title in only the first of its columns."""
    entries: list[Entry] = []
    for entry, span in row.spans():
        entries += [entry, *[""] * (span - 1)]
    return entries


def _padded(entry: Entry, column_widths: DecimalWidths) -> str:
    """Return an entry as text. A number gets the spaces that put its decimal point in line."""
    if not isinstance(entry, Numeral):
        return one_line(entry)
    left = column_widths.before - entry.widths.before
    right = column_widths.after - entry.widths.after
    return " " * left + str(entry) + " " * right


def _tabulate(
    grid: list[list[str]], table_format: str, alignment: str, headers: str | tuple[()] = ()
) -> str:
    """Return rows of text in columns: the labels flush left, and the rest with `alignment`."""
    from tabulate import tabulate  # Its width tables take a tenth of a second to load.

    return tabulate(
        grid,
        headers=headers,
        tablefmt=table_format,
        disable_numparse=True,
        preserve_whitespace=True,
        colalign=["left"] + [alignment] * (len(grid[0]) - 1),
    )


def _markdown_row(row: Row, n_columns: int) -> list[str]:
    """Return a row's label and entries as Markdown. A heading is a bold label and blanks."""
    if row.kind == "heading":
        return [f"**{_escape_markdown(row.label)}**"] + [""] * n_columns
    return [_escape_markdown(row.label), *map(_escape_markdown, _entries_without_repeats(row))]


def _escape_markdown(entry: Entry) -> str:
    """Return Markdown that shows an entry as it stands. Of a number, only the stars are escaped."""
    if not isinstance(entry, str):
        return str(entry).replace("*", r"\*")
    return _MARKDOWN_SPECIALS.sub(r"\\\1", one_line(entry).strip())
