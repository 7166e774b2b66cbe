"""The table methods that results and comparisons share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from etdid.files.write import PathLike, write_file
from etdid.report.style import Patterns, Stars, Style
from etdid.report.tables import html, latex
from etdid.report.tables import plain_text as text
from etdid.report.tables.summary import Summary
from etdid.report.tables.table import Table

# A table on a slide that has more rows than this, and few columns, takes one line an estimate.
_SHORT, _NARROW = 12, 4


class Displayed(ABC):
    """Something whose repr, and notebook display, is its summary."""

    @abstractmethod
    def summary(self, full: bool = False) -> Summary:
        """A description in plain words, of at most 70 lines unless it is `full`."""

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
        stars: Stars = "auto",
        rename: Mapping[str, str] | None = None,
        keep: Patterns = None,
        drop: Patterns = None,
        layout: str = "long",
        notes: Patterns | bool = None,
        footer: Patterns | bool = True,
        beside: str | None = None,
        tabular_only: bool = False,
        standalone: bool = False,
        longtable: bool | None = None,
        medium: str = "paper",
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
        stars : {"auto", "uniform", "pointwise", "none", None} or thresholds
            "auto" is uniform, unless pointwise intervals are shown or some rows are tested on
            their own. Thresholds, as in (0.1, 0.05, 0.01), apply to those same p-values.
        rename : dict, optional
            New text for a variable, term, row label, heading, column title or footer label.
        keep, drop : str or list of str, optional
            Rows, by "pre", "post", a label, a heading, or all or part of a term.
        layout : {"long", "wide"}
            "wide" has a row for each period and a column for each e.
        notes : str, list of str or False, optional
            Sentences to add to the notes, or False for no notes at all.
        footer : bool or list of str
            Whether to have the footer, or which of its rows.
        beside : {"se", "interval", "band"}, optional
            Put this next to each estimate, on one line, in place of `beneath`.
        tabular_only : bool
            Give only the tabular, with the notes as comments.
        standalone : bool
            Give a whole document.
        longtable : bool, optional
            Let the table run over pages. By default it does if it is too tall for one.
        medium : {"paper", "slide"}
            "slide" fits a beamer frame. With `standalone`, it gives as many frames as it needs.
        """
        style = _style(locals())
        wrapper = latex.Wrapper(label, tabular_only, standalone, longtable, medium)
        table = self._table(style)
        if medium == "slide" and len(table.body) > _SHORT and table.n_columns <= _NARROW:
            table = self._table(replace(style, beneath="se", beside=style.error))
        return _written(latex.to_latex(table, wrapper), path)

    def to_markdown(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        digits: int | None = None,
        beneath: str | None = "se",
        stars: Stars = "auto",
        rename: Mapping[str, str] | None = None,
        keep: Patterns = None,
        drop: Patterns = None,
        layout: str = "long",
        notes: Patterns | bool = None,
        footer: Patterns | bool = True,
        beside: str | None = None,
    ) -> str:
        """Return a Markdown table, and write it to `path` if one is given. See `to_latex`."""
        table = self._table(_style(locals()))
        return _written(text.to_markdown(table), path)

    def to_html(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        digits: int | None = None,
        beneath: str | None = "se",
        stars: Stars = "auto",
        rename: Mapping[str, str] | None = None,
        keep: Patterns = None,
        drop: Patterns = None,
        layout: str = "long",
        notes: Patterns | bool = None,
        footer: Patterns | bool = True,
        beside: str | None = None,
    ) -> str:
        """Return an HTML table, and write it to `path` if one is given. See `to_latex`."""
        table = self._table(_style(locals()))
        # Character references read the same whatever encoding a browser assumes.
        return _written(html.to_html(table).encode("ascii", "xmlcharrefreplace").decode(), path)


def _style(arguments: Mapping[str, Any]) -> Style:
    return Style(**{f.name: arguments[f.name] for f in fields(Style) if f.name in arguments})


def _written(content: str, path: PathLike | None) -> str:
    if path is not None:
        write_file(path, content.encode())
    return content
