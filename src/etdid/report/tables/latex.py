"""Set a Table on a page or a slide. It needs booktabs and dcolumn, and longtable to run on.

The rows and columns of a Table in LaTeX.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from etdid.errors import EtdidError, check_choice, warn
from etdid.report.tables.escape import IF_UNICODE, escape
from etdid.report.tables.notes import DAGGER
from etdid.report.tables.page import (
    NARROWEST_NOTES,
    Plan,
    count_lines,
    filling_the_first_page,
    header_lines,
    label_lines,
    pages,
    plan,
)
from etdid.report.tables.plain_text import one_line
from etdid.report.tables.table import FAILED, Entry, Interval, Latex, Numeral, Row, Table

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
        before += any(
            isinstance(entry, Numeral) and entry.text.startswith("-") for entry in entries
        )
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
    if isinstance(entry, Numeral):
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


_SLIDE_ROWS, _SLIDE_COLUMNS, _LEGIBLE_LINES = 20, 10, 32
# Fonts that have Chinese and Cyrillic, and then those that have Cyrillic alone.
_CJK_FONTS = ("Noto Serif CJK SC", "Noto Sans CJK SC", "WenQuanYi Micro Hei", "Songti SC", "SimSun")
_WIDE_FONTS = ("CMU Serif", "Noto Serif", "Times New Roman", "DejaVu Serif")


@dataclass(frozen=True)
class Wrapper:
    """What surrounds the tabular. See `Result.to_latex`."""

    label: str | None = None
    tabular_only: bool = False
    standalone: bool = False
    longtable: bool | None = None
    medium: str = "paper"

    def __post_init__(self) -> None:
        check_choice("tabular_only", self.tabular_only, (False, True))
        check_choice("medium", self.medium, ("paper", "slide"))
        check_choice("standalone", self.standalone, (False, True))
        check_choice("longtable", self.longtable, (None, True, False))
        if self.label is not None and not (
            isinstance(self.label, str) and re.fullmatch(r"[\w:./+ -]+", self.label, re.ASCII)
        ):
            raise EtdidError(
                f"label={self.label!r} cannot be a LaTeX label. Use letters, digits and : . - _, "
                'as in "tab:union".'
            )


def to_latex(table: Table, wrapper: Wrapper) -> str:
    """A float, a longtable, a slide or a bare tabular, in a font and in panels that fit."""
    if wrapper.tabular_only and (table.caption or wrapper.label or wrapper.longtable):
        raise EtdidError("A bare tabular has no caption, label or page breaks. Remove one option.")
    shrinks = wrapper.medium == "slide" and table.n_columns <= _SLIDE_COLUMNS
    fitted = plan(table, may_split=not (wrapper.tabular_only or shrinks))
    packages = "booktabs,dcolumn"
    if wrapper.tabular_only:
        lines = [*tabular(table), *(f"% {one_line(note)}" for note in table.notes)]
    elif wrapper.medium == "slide":
        lines = _slides(table, fitted, wrapper)
    elif fitted.is_tall if wrapper.longtable is None else wrapper.longtable:
        lines = _longtable(table, fitted, _caption(table, wrapper))
        packages += ",longtable"
    else:
        lines = _float(table, fitted, _caption(table, wrapper))
    if wrapper.standalone:
        lines = _document(lines, packages, wrapper.medium)
    else:
        lines = [rf"% Needs \usepackage{{{packages}}}", *lines]
    return "\n".join(lines) + "\n"


def _document(lines: list[str], packages: str, medium: str) -> list[str]:
    fonts = r"\IfFileExists{lmodern.sty}{\usepackage[T1]{fontenc}\usepackage{lmodern}}{}"
    text = "".join(lines)
    if IF_UNICODE in text:
        choice = ""
        for font in reversed(_CJK_FONTS if max(text) >= "\u2e80" else _WIDE_FONTS):
            chosen = rf"\setmainfont{{{font}}}\setsansfont{{{font}}}"
            choice = rf"\IfFontExistsTF{{{font}}}{{{chosen}}}{{{choice}}}"
        fonts = rf"{IF_UNICODE}\usepackage{{fontspec}}{choice}\else{fonts}\fi"
    kind, plain = ("article", r"\pagestyle{empty}")
    if medium == "slide":
        kind, plain = "beamer", r"\setbeamertemplate{navigation symbols}{}\usefonttheme{serif}"
    preamble = [rf"\documentclass{{{kind}}}", fonts, rf"\usepackage{{{packages}}}", plain]
    return [*preamble, r"\begin{document}", *lines, r"\end{document}"]


def _caption(table: Table, wrapper: Wrapper) -> str:
    """A label needs a caption, which gives it the table's number."""
    if not table.caption and not wrapper.label:
        return ""
    caption = rf"\caption{{{escape(table.caption or 'Average treatment effects for movers')}}}"
    return caption + (rf"\label{{{wrapper.label}}}" if wrapper.label else "")


def _font(fitted: Plan) -> str:
    return rf"{fitted.font}\setlength{{\tabcolsep}}{{{fitted.padding}em}}"


def _measured(fitted: Plan, *panels: Table) -> list[str]:
    """The tabular in a box, so that the notes can be set to its width."""
    lines = [_font(fitted), r"\sbox0{%", *tabular(*panels)]
    lines[-1] += "}"
    least = rf"{NARROWEST_NOTES}\linewidth"
    return [*lines, rf"\dimen0=\wd0 \ifdim\dimen0<{least} \dimen0={least}\fi"]


def _float(table: Table, fitted: Plan, caption: str) -> list[str]:
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if caption:
        lines += [caption, r"\smallskip"]
    lines += [*_measured(fitted, *fitted.panels), r"\usebox0\par"]
    return [*lines, *_notes(table, r"\dimen0"), r"\end{table}"]


def _slides(table: Table, fitted: Plan, wrapper: Wrapper) -> list[str]:
    """A document has as many frames as it needs, titled by the caption. Otherwise there is one."""
    if wrapper.longtable or wrapper.label:
        raise EtdidError(
            "A slide has no page breaks and no table number. Remove longtable and label."
        )
    if not wrapper.standalone:
        if sum(map(count_lines, fitted.panels)) > _LEGIBLE_LINES:
            warn(
                "This table is shrunk past reading to fit one slide. Show fewer rows with keep= or "
                "an aggregate, or pass standalone=True for several frames."
            )
        return _shrunk(table, fitted, table.caption, *fitted.panels)
    lines = []
    for part in (part for panel in fitted.panels for part in pages(panel, _SLIDE_ROWS)):
        title = rf"\frametitle{{{escape(table.caption)}}}" if table.caption else ""
        lines += [r"\begin{frame}" + title, *_shrunk(table, fitted, None, part), r"\end{frame}"]
    return lines


def _shrunk(table: Table, fitted: Plan, caption: str | None, *panels: Table) -> list[str]:
    """The tabular and its notes, scaled down if they are taller or wider than a frame."""
    lines = [r"\par\begingroup\centering", *_measured(fitted, *panels)]
    lines.append(r"\sbox2{\begin{minipage}[b]{\dimen0}\centering")
    if caption:
        lines.append(escape(caption) + r"\par\smallskip")
    lines += [r"\usebox0\par", *_notes(table, r"\linewidth"), r"\par\vspace{0pt}\end{minipage}}"]
    lines.append(r"\ifdim\ht2>0.8\textheight\sbox2{\resizebox{!}{0.8\textheight}{\usebox2}}\fi")
    lines.append(r"\ifdim\wd2>\linewidth\sbox2{\resizebox{\linewidth}{!}{\usebox2}}\fi")
    return [*lines, r"\usebox2\par\endgroup"]


def _longtable(table: Table, fitted: Plan, caption: str) -> list[str]:
    lines = [r"\begingroup", _font(fitted)]
    panels = [filling_the_first_page(panel) for panel in fitted.panels]
    for i, panel in enumerate(panels):
        span = rf"\multicolumn{{{panel.n_columns + 1}}}"
        top, continued = [r"\toprule", *head(panel)], span + r"{@{}l}{\textit{Continued}} \\"
        lines += [rf"\begin{{longtable}}{{{columns([panel])}}}"]
        if i:
            lines.append(continued)
        elif caption:
            lines.append(rf"{caption} \\")
        lines += [*top, r"\endfirsthead", continued, *top, r"\endhead"]
        lines += [r"\bottomrule", r"\endfoot", r"\endlastfoot", *body(panel, True)]
        lines.append(unbreakable_rule(panel, r"\heavyrulewidth"))
        if panel is panels[-1] and table.notes:
            notes = _notes(table, f"{max(fitted.width - 2, 16):.0f}em")
            lines += [span + r"{@{}c@{}}{\makebox[0pt]{%", *notes[:-1], notes[-1] + r"}} \\"]
        lines.append(r"\end{longtable}")
        # Every longtable takes a number, which only a captioned one should keep.
        if i or not caption:
            lines.append(r"\addtocounter{table}{-1}")
    return [*lines, r"\endgroup"]


def _notes(table: Table, width: str) -> list[str]:
    if not table.notes:
        return []
    opening = rf"\begin{{minipage}}[t]{{{width}}}\vspace{{2pt}}\footnotesize\raggedright"
    notes = (escape(n).replace(r"} p \textless{} ", r"}~p~\textless{}~") for n in table.notes)
    return [opening + r"\textit{Notes:}", *notes, r"\end{minipage}"]
