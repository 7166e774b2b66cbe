"""Render a Table as plain text or Markdown, with tabulate."""

import re
import textwrap

from etdid.report.tables.table import Entry, Numeral, Row, Table

WIDTH, _NARROWEST_NOTES = 98, 60
_MARKDOWN_SPECIALS = re.compile(r"([\\`*_{}\[\]<>|#$~&!])")


def one_line(text: object) -> str:
    """Text without line breaks or control characters, which could pass for layout."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def wrap(
    text: str, first: str = "", indent: str = "", width: int = WIDTH, most: int | None = None
) -> list[str]:
    """Text as lines, cut short after the `most` that are allowed."""
    return textwrap.wrap(
        one_line(text),
        width,
        max_lines=most,
        placeholder=" ...",
        initial_indent=first,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def to_text(table: Table) -> str:
    """Columns aligned on the decimal point, with rules between the sections."""
    parts = [part for part in (table.header, *table.sections, table.footer) if part]
    widths = [table.decimal_widths(i) for i in range(table.n_columns)]
    indent = "  " if any(row.kind == "heading" for row in table.body) else ""
    cells = [
        [
            (indent if part in table.sections else "") + one_line(row.label),
            *map(_padded, _once(row), widths),
        ]
        for part in parts
        for row in part
        if row.kind != "heading"
    ]
    rendered = _tabulate(cells, "plain", "center").splitlines()
    rule, remaining = "-" * max(map(len, rendered)), iter(rendered)
    lines = wrap(table.caption or "")
    for part in parts:
        lines.append(rule)
        lines += [one_line(row.label) if row.kind == "heading" else next(remaining) for row in part]
    notes = wrap(" ".join(table.notes), width=min(max(len(rule), _NARROWEST_NOTES), WIDTH))
    return "\n".join([*lines, rule, *notes])


def _once(row: Row) -> list[Entry]:
    """The entries, with a title that spans several columns in the first of them alone."""
    return [shown for entry, span in row.spans() for shown in [entry, *[""] * (span - 1)]]


def _padded(entry: Entry, widths: tuple[int, int]) -> str:
    if not isinstance(entry, Numeral):
        return one_line(entry)
    before, after = entry.widths
    return " " * (widths[0] - before) + str(entry) + " " * (widths[1] - after)


def _tabulate(cells: list[list[str]], form: str, align: str, headers: str | tuple[()] = ()) -> str:
    from tabulate import tabulate  # Its width tables take a tenth of a second to load.

    return str(
        tabulate(
            cells,
            headers=headers,
            tablefmt=form,
            disable_numparse=True,
            preserve_whitespace=True,
            colalign=["left"] + [align] * (len(cells[0]) - 1),
        )
    )


def to_markdown(table: Table) -> str:
    """A pipe table, with the caption above it and the notes below."""
    rows = [*table.header, *table.body]
    # Markdown has no rules, so the footer would fall under the last heading.
    if table.footer and any(row.kind == "heading" for row in rows):
        rows.append(Row("Sample and method", kind="heading"))
    rows += table.footer
    cells = [_markdown_row(row, table.n_columns) for row in rows]
    blocks = [f"**{_markdown(table.caption)}**"] if table.caption else []
    blocks += [_tabulate(cells, "pipe", "right", "firstrow"), _markdown(" ".join(table.notes))]
    return "\n\n".join(blocks).rstrip() + "\n"


def _markdown_row(row: Row, n_columns: int) -> list[str]:
    if row.kind == "heading":
        return [f"**{_markdown(row.label)}**"] + [""] * n_columns
    return [_markdown(row.label), *map(_markdown, _once(row))]


def _markdown(entry: Entry) -> str:
    if not isinstance(entry, str):
        return str(entry).replace("*", r"\*")
    return _MARKDOWN_SPECIALS.sub(r"\\\1", one_line(entry).strip())
