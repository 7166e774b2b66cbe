"""A summary: facts, tables and notes, as text that also displays in a notebook."""

from collections.abc import Sequence

from etdid.report.tables.html import paragraphs, to_html
from etdid.report.tables.table import Table
from etdid.report.tables.text import to_text, wrap


class Summary(str):
    """Text that prints as it stands, and shows as HTML in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def make_summary(
    title: str, facts: Sequence[tuple[str, str]], tables: Sequence[Table], notes: Sequence[str]
) -> Summary:
    """Put the parts together in both forms."""
    width = max((len(name) for name, _ in facts), default=0) + 2
    head = [
        line for name, text in facts for line in wrap(text, f"{name}:".ljust(width), " " * width)
    ]
    foot = [line for note in notes for line in wrap(note, "- ", "  ")]
    blocks = ["\n".join([title, "=" * len(title), *head]), *map(to_text, tables), "\n".join(foot)]
    summary = Summary("\n\n".join(filter(None, blocks)))
    summary._html = "".join(
        [
            paragraphs([("", title), *facts]),
            *map(to_html, tables),
            paragraphs([("", n) for n in notes]),
        ]
    )
    return summary
