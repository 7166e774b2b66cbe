"""Render a Table as LaTeX. It needs booktabs and dcolumn, and longtable to run over pages."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from etdid.errors import EtdidError, check_choice
from etdid.report.tables.escape import escape
from etdid.report.tables.page import LABEL_CHARACTERS, Plan, header_lines, plan
from etdid.report.tables.table import FAILED, Entry, Interval, Latex, Number, Row, Table
from etdid.report.tables.text import one_line

_LABEL_WIDTH = "12em"
_LONGEST_HEADING = 44


@dataclass(frozen=True)
class Wrapper:
    """What surrounds the tabular. See `Result.to_latex`."""

    label: str | None = None
    tabular_only: bool = False
    standalone: bool = False
    longtable: bool | None = None

    def __post_init__(self) -> None:
        check_choice("tabular_only", self.tabular_only, (False, True))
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
    """A float, a longtable or a bare tabular, in a font and in panels that fit the page."""
    if wrapper.tabular_only and (table.caption or wrapper.label or wrapper.longtable):
        raise EtdidError("A bare tabular has no caption, label or page breaks. Remove one option.")
    fitted = plan(table, may_split=not wrapper.tabular_only)
    long = fitted.is_tall if wrapper.longtable is None else wrapper.longtable
    packages = "booktabs,dcolumn"
    if long and not wrapper.tabular_only:
        packages += ",longtable"
    if wrapper.tabular_only:
        lines = [*_tabular(table), *(f"% {one_line(note)}" for note in table.notes)]
    else:
        lines = (_longtable if long else _float)(table, fitted, _caption(table, wrapper))
    if wrapper.standalone:
        fonts = r"\IfFileExists{lmodern.sty}{\usepackage[T1]{fontenc}\usepackage{lmodern}}{}"
        preamble = [r"\documentclass{article}", fonts, rf"\usepackage{{{packages}}}"]
        lines = [*preamble, r"\pagestyle{empty}", r"\begin{document}", *lines, r"\end{document}"]
    else:
        lines = [rf"% Needs \usepackage{{{packages}}}", *lines]
    return "\n".join(lines) + "\n"


def _caption(table: Table, wrapper: Wrapper) -> str:
    """A label needs a caption, which gives it the table's number."""
    if not table.caption and not wrapper.label:
        return ""
    caption = rf"\caption{{{escape(table.caption or 'Average treatment effects for movers')}}}"
    return caption + (rf"\label{{{wrapper.label}}}" if wrapper.label else "")


def _font(fitted: Plan) -> list[str]:
    return [rf"{fitted.font}\setlength{{\tabcolsep}}{{{fitted.padding}em}}"] if fitted.font else []


def _float(table: Table, fitted: Plan, caption: str) -> list[str]:
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if caption:
        lines += [caption, r"\smallskip"]
    # The box measures the tabular, so that the notes can be set to its width.
    lines += [*_font(fitted), r"\sbox0{%", *_tabular(*fitted.panels)]
    lines[-1] += "}"
    least = rf"{fitted.notes_width:g}\linewidth"
    lines += [rf"\dimen0=\wd0 \ifdim\dimen0<{least} \dimen0={least}\fi", r"\usebox0\par"]
    return [*lines, *_notes(table, r"\dimen0"), r"\end{table}"]


def _tabular(*panels: Table) -> list[str]:
    lines = [rf"\begin{{tabular}}{{{_columns(panels)}}}", r"\toprule"]
    for i, panel in enumerate(panels):
        if i:
            lines.append(r"\midrule\addlinespace")
        lines += _head(panel) + _body(panel, False)
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _longtable(table: Table, fitted: Plan, caption: str) -> list[str]:
    lines = [r"\begingroup", *_font(fitted)]
    for i, panel in enumerate(fitted.panels):
        span = rf"\multicolumn{{{panel.n_columns + 1}}}"
        head, continued = [r"\toprule", *_head(panel)], span + r"{@{}l}{\textit{Continued}} \\"
        lines += [rf"\begin{{longtable}}{{{_columns([panel])}}}"]
        if i:
            lines.append(continued)
        elif caption:
            lines.append(rf"{caption} \\")
        lines += [*head, r"\endfirsthead", continued, *head, r"\endhead"]
        lines += [r"\bottomrule", r"\endfoot", r"\endlastfoot", *_body(panel, True)]
        lines.append(_unbreakable_rule(panel, r"\heavyrulewidth"))
        if panel is fitted.panels[-1] and table.notes:
            notes = _notes(table, rf"{fitted.notes_width:g}\linewidth")
            lines += [span + r"{@{}c@{}}{\makebox[0pt]{%", *notes[:-1], notes[-1] + r"}} \\"]
        lines.append(r"\end{longtable}")
        # Every longtable takes a number, which only a captioned one should keep.
        if i or not caption:
            lines.append(r"\addtocounter{table}{-1}")
    return [*lines, r"\endgroup"]


def _unbreakable_rule(table: Table, thickness: str) -> str:
    """A longtable may break at booktabs' rules, which would strand its footer and notes."""
    return (
        rf"\noalign{{\nobreak\vskip\aboverulesep}}\multispan{{{table.n_columns + 1}}}"
        rf"\leaders\hrule height{thickness}\hfill\cr\noalign{{\nobreak\vskip\belowrulesep}}"
    )


def _notes(table: Table, width: str) -> list[str]:
    if not table.notes:
        return []
    opening = rf"\begin{{minipage}}[t]{{{width}}}\vspace{{2pt}}\footnotesize\raggedright"
    notes = (escape(n).replace(r"} p \textless{} ", r"}~p~\textless{}~") for n in table.notes)
    return [opening + r"\textit{Notes:}", *notes, r"\end{minipage}"]


def _columns(panels: Sequence[Table]) -> str:
    columns = []
    for i in range(panels[0].n_columns):
        before, after = map(max, zip(*(panel.decimal_widths(i) for panel in panels), strict=True))
        entries = (entry for panel in panels for entry in panel.column(i))
        # In maths a minus is half a digit wider than a digit.
        before += any(isinstance(entry, Number) and entry.text.startswith("-") for entry in entries)
        columns.append(f"D{{.}}{{.}}{{{max(before, 1)}.{max(after - 1, 0)}}}")
    return f"@{{}}l{''.join(columns)}@{{}}"


def _head(table: Table) -> list[str]:
    return [*(_row(row, "") + r" \\" for row in table.header), r"\midrule"]


def _body(table: Table, breakable: bool) -> list[str]:
    lines: list[str] = []
    rule = _unbreakable_rule(table, r"\lightrulewidth") if breakable else r"\midrule"
    for section in filter(None, (*table.sections, table.footer)):
        if lines:
            lines.append(rule)
        indent = r"\quad " if any(row.kind == "heading" for row in section) else ""
        for i, row in enumerate(section):
            following = section[i + 1].kind if i + 1 < len(section) else None
            glued = (
                row.kind == "heading" or following in ("detail", None) or section is table.footer
            )
            if row.kind == "heading" and i:
                lines.append(r"\addlinespace")
            text = _heading(row, table.n_columns) if row.kind == "heading" else _row(row, indent)
            lines.append(text + (r" \\*" if glued and breakable else r" \\"))
    return lines


def _heading(row: Row, n_columns: int) -> str:
    kind = "l" if len(row.label) <= _LONGEST_HEADING else "p{22em}"
    return rf"\multicolumn{{{n_columns + 1}}}{{@{{}}{kind}}}{{\textit{{{_text(row.label)}}}}}"


def _row(row: Row, indent: str) -> str:
    label = _text(row.label)
    if len(row.label) > LABEL_CHARACTERS and not isinstance(row.label, Latex):
        label = rf"\parbox[b]{{{_LABEL_WIDTH}}}{{\raggedright\strut {label}\strut}}"
    return " & ".join([indent + label if label else "", *map(_entry, row.entries)])


def _text(text: str) -> str:
    """Escaped text, with a true minus in a number such as an event time."""
    if isinstance(text, Latex):
        return "{" + text + "}"
    return f"${text}$" if re.fullmatch(r"-[0-9.]+", text) else escape(text)


def _entry(entry: Entry) -> str:
    if isinstance(entry, Number):
        stars = f"^{{{entry.stars}}}" if "." in entry.text else rf"\rlap{{$^{{{entry.stars}}}$}}"
        return entry.text.replace(",", "{,}") + (stars if entry.stars else "")
    if isinstance(entry, Interval):
        return rf"\multicolumn{{1}}{{c}}{{${entry}$}}"
    if not entry:
        return ""
    lines = ["--"] if entry == FAILED else [_text(line) for line in header_lines(entry)]
    stacked = r"\begin{tabular}[b]{@{}c@{}}" + r"\\ ".join(lines) + r"\end{tabular}"
    return rf"\multicolumn{{1}}{{c}}{{{stacked if len(lines) > 1 else lines[0]}}}"
