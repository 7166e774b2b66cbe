"""Render a Table as HTML, styled inline so that it looks the same wherever it is pasted."""

from collections.abc import Sequence
from html import escape

from etdid.report.tables.table import Entry, Numeral, Row, Table

_TABLE = "border-collapse:collapse;font-variant-numeric:tabular-nums;margin:0.5em 0"
_CELL = "padding:0.1em 0.7em;text-align:"


def to_html(table: Table) -> str:
    """One <table>, with the notes in its foot."""
    widths = [table.decimal_widths(i) for i in range(table.n_columns)]
    lines = [f'<table style="{_TABLE}">']
    if table.caption:
        look = "caption-side:top;text-align:left;color:inherit"
        lines.append(f'<caption style="{look}">{escape(table.caption)}</caption>')
    lines += _part("thead", table.header, widths, "border-top:2px solid;border-bottom:1px solid")
    for section in filter(None, (*table.sections, table.footer)):
        lines += _part("tbody", section, widths, "border-bottom:1px solid")
    if table.notes:
        # With no width of their own, the notes wrap to the table's.
        notes = (
            f'<div style="width:0;min-width:max(100%,22em)">{escape(" ".join(table.notes))}</div>'
        )
        lines.append(f"<tfoot><tr>{_span(notes, len(widths), 'font-size:85%')}</tr></tfoot>")
    return "\n".join([*lines, "</table>"]) + "\n"


def paragraphs(items: Sequence[tuple[str, str]]) -> str:
    """Lines of text, each after an optional bold title."""
    lines = []
    for title, text in items:
        bold = f"<b>{escape(title)}{':' if text else ''}</b> " if title else ""
        lines.append(bold + escape(text))
    return f'<p style="max-width:50em">{"<br>".join(lines)}</p>\n' if items else ""


def _part(tag: str, rows: Sequence[Row], widths: list[tuple[int, int]], style: str) -> list[str]:
    cell = "th" if tag == "thead" else "td"
    lines = [f'<{tag} style="{style}">']
    for row in rows:
        if row.kind == "heading":
            lines.append(f"<tr>{_span(escape(row.label), len(widths), 'font-style:italic')}</tr>")
            continue
        cells = [f'<{cell} style="{_CELL}left">{escape(row.label)}</{cell}>']
        for (entry, span), width in zip(row.spans(), widths, strict=False):
            opening = f'{cell} colspan="{span}"' if span > 1 else cell
            cells.append(f'<{opening} style="{_CELL}center">{_entry(entry, width)}</{cell}>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return [*lines, f"</{tag}>"]


def _span(content: str, n_columns: int, style: str) -> str:
    style = f"padding:0.2em 0;text-align:left;{style}"
    return f'<td colspan="{n_columns + 1}" style="{style}">{content}</td>'


def _entry(entry: Entry, widths: tuple[int, int]) -> str:
    if isinstance(entry, str):
        return escape(entry)
    if not isinstance(entry, Numeral):
        return f'<span style="font-family:monospace;white-space:nowrap">{entry}</span>'
    # In a fixed-width font, padding by characters puts the decimal points in line.
    before, after = (most - own for most, own in zip(widths, entry.widths, strict=True))
    return f'<span style="font-family:monospace;padding:0 {after}ch 0 {before}ch">{entry}</span>'
