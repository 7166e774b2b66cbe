"""The table methods that results and comparisons share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from etdid.files.write import PathLike, write_file
from etdid.report.style import Style
from etdid.report.tables import html, latex, text
from etdid.report.tables.summary import Summary
from etdid.report.tables.table import Table

Patterns = str | Sequence[str] | None


class Displayed(ABC):
    """Something whose repr, and notebook display, is its summary."""

    @abstractmethod
    def summary(self) -> Summary:
        """A description in plain words, with a table."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Tabulated(Displayed):
    """Something that can be written as a table for a paper."""

    @abstractmethod
    def _table(self, style: Style) -> Table: ...

    def to_latex(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        digits: int | None = None,
        beneath: str | None = "se",
        stars: str | None = "auto",
        rename: Mapping[str, str] | None = None,
        keep: Patterns = None,
        drop: Patterns = None,
        layout: str = "long",
        notes: Patterns | bool = None,
        tabular_only: bool = False,
        standalone: bool = False,
        longtable: bool | None = None,
    ) -> str:
        """Return a LaTeX table, and write it to `path` if one is given.

        All text is escaped, except text wrapped in `etdid.Latex`.

        Parameters
        ----------
        path : str or path, optional
            The file to write.
        caption, label : str, optional
            The table's caption, and its key for `\\ref`.
        digits : int, optional
            Decimals. By default three, or more where the standard errors are small.
        beneath : {"se", "interval", "band", None}
            What goes under each estimate.
        stars : {"auto", "uniform", "pointwise", "none", None}
            "auto" is uniform, unless pointwise intervals are shown.
        rename : dict, optional
            New text for a variable, term, row label, heading, column title or footer label.
        keep, drop : str or list of str, optional
            Rows, by "pre", "post", a label, a heading, or all or part of a term.
        layout : {"long", "wide"}
            "wide" has a row for each period and a column for each e.
        notes : str, list of str or False, optional
            Sentences to add to the notes, or False for no notes at all.
        tabular_only : bool
            Give only the tabular, with the notes as comments.
        standalone : bool
            Give a whole document.
        longtable : bool, optional
            Let the table run over pages. By default it does if it is too tall for one.
        """
        table = self._table(
            Style(caption, digits, beneath, stars, rename, keep, drop, layout, notes)
        )
        wrapper = latex.Wrapper(label, tabular_only, standalone, longtable)
        return _written(latex.to_latex(table, wrapper), path)

    def to_markdown(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        digits: int | None = None,
        beneath: str | None = "se",
        stars: str | None = "auto",
        rename: Mapping[str, str] | None = None,
        keep: Patterns = None,
        drop: Patterns = None,
        layout: str = "long",
        notes: Patterns | bool = None,
    ) -> str:
        """Return a Markdown table, and write it to `path` if one is given. See `to_latex`."""
        table = self._table(
            Style(caption, digits, beneath, stars, rename, keep, drop, layout, notes)
        )
        return _written(text.to_markdown(table), path)

    def to_html(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        digits: int | None = None,
        beneath: str | None = "se",
        stars: str | None = "auto",
        rename: Mapping[str, str] | None = None,
        keep: Patterns = None,
        drop: Patterns = None,
        layout: str = "long",
        notes: Patterns | bool = None,
    ) -> str:
        """Return an HTML table, and write it to `path` if one is given. See `to_latex`."""
        table = self._table(
            Style(caption, digits, beneath, stars, rename, keep, drop, layout, notes)
        )
        # Character references read the same whatever encoding a browser assumes.
        return _written(html.to_html(table).encode("ascii", "xmlcharrefreplace").decode(), path)


def _written(content: str, path: PathLike | None) -> str:
    if path is not None:
        write_file(path, content.encode())
    return content
