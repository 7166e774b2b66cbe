"""The notes under a table of estimates.

Significance marks. One mark never stands for two kinds of test.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from etdid.errors import listing
from etdid.report.exhibit import Exhibit, Line, TableColumn, TidyRow
from etdid.report.style import Style
from etdid.report.tables.table import Phrase, percent

DAGGER = "†"
_USUAL = (0.05, 0.01, 0.001)


@dataclass(frozen=True)
class Marks:
    """With a "uniform" `basis`, the terms in `alone` are tested on their own, and get daggers."""

    basis: str | None
    levels: tuple[float, ...]
    alone: frozenset[str] = frozenset()

    @classmethod
    def of(cls, style: Style, exhibits: Sequence[Exhibit]) -> "Marks":
        """Stars follow the interval shown. Otherwise they are uniform, if every row's can be."""
        single = [e for e in exhibits if len(e.lines) == 1 or e.by == "twfe"]
        mixed = 0 < len(single) < len(exhibits)
        # The first star is at the fit's own level, so that stars and intervals cannot disagree.
        alpha = round(1 - exhibits[0].level, 12)
        levels = (alpha, *(stricter for stricter in _USUAL if stricter < alpha))[:3]
        basis = style.stars
        if not isinstance(basis, str | bool | None):
            levels, basis = tuple(sorted(set(basis), reverse=True)), "auto"
        if basis == "auto":
            uniform = style.error == "band" or (style.error != "interval" and not single)
            basis = "uniform" if uniform else "pointwise"
        alone = [line.term for e in single for line in e.lines if mixed and basis == "uniform"]
        return cls(None if basis in ("none", None) else str(basis), levels, frozenset(alone))

    def __call__(self, row: TidyRow) -> str:
        """The marks of one estimate."""
        if self.basis is None:
            return ""
        p_value = row.p_uniform if self.basis == "uniform" else row.p_value
        mark = DAGGER if row.term in self.alone else "*"
        return mark * sum(p_value < level for level in self.levels)

    def legend(self) -> list[str]:
        """What the marks mean."""
        if self.basis is None:
            return []
        steps = ", ".join(f"{'*' * i} p < {p:g}" for i, p in enumerate(self.levels, 1))
        if self.basis == "pointwise":
            return [f"{steps}, pointwise."]
        legend = [f"{steps}, uniform over rows."]
        return [*legend, f"{DAGGER} marks the same, pointwise."] if self.alone else legend


_MOST_NAMES = 8


def table_notes(
    models: Sequence[TableColumn], lines: Sequence[Line], style: Style, marks: Marks
) -> list[str]:
    """What the columns are, how to read them, and what a reader must be told."""
    mains, level = [model.main for model in models], percent(models[0].main.level)
    has_pre = any(line.is_pre for line in lines)
    notes: list[str] = []
    if len({main.outcome for main in mains}) == 1:  # Several are in the header.
        notes.append(Phrase.of("Outcome: ", style.name(mains[0].outcome), "."))
    for title, parts in (
        ("Treatment", [main.treatments for main in mains]),
        ("Rule", [(main.rule,) for main in mains]),
        ("Covariates", [main.covariates for main in mains]),
        ("Pre-trends", [(main.pretrends if has_pre else "",) for main in mains]),
    ):
        notes += _described(title, models, parts, style)
    errors = {
        "se": "Standard errors in parentheses.",
        "interval": f"Pointwise {level} confidence intervals in brackets.",
        "band": f"Uniform {level} confidence bands in brackets.",
    }
    reading = [errors[style.error]] if style.error else []
    return [*notes, *reading, *marks.legend(), *dashes(models, lines), *_remarks(models, style)]


def dashes(models: Sequence[TableColumn], lines: Sequence[Line]) -> list[str]:
    """Why some of the rows shown have no numbers."""
    terms = {line.term for line in lines}
    frames = [e.frame[e.frame["term"].isin(terms)] for model in models for e in model.exhibits]
    statuses = (status for frame in frames for status in frame["status"] if status != "ok")
    reasons = list(dict.fromkeys(statuses))
    if len(reasons) > 1:
        reasons = list(dict.fromkeys(reason.partition(":")[0] for reason in reasons))
    return [f"Dashes: {listing(reasons, 3, '; ')}."] if reasons else []


def _remarks(models: Sequence[TableColumn], style: Style) -> list[str]:
    """Each remark once, after the titles of its columns unless it holds for all that have any."""
    columns: dict[str, list[str]] = {}
    for model in models:
        for remark in dict.fromkeys(remark for e in model.exhibits for remark in e.remarks):
            columns.setdefault(remark, []).append(style.name(model.name))
    everyone = sum(model.main.by != "twfe" for model in models)
    return [
        remark if len(names) == everyone else Phrase.of(*_commas(names), ": ", remark)
        for remark, names in columns.items()
    ]


def _described(
    title: str, models: Sequence[TableColumn], parts: Sequence[tuple[str, ...]], style: Style
) -> list[str]:
    """'Title: a, b.' as pieces, so that raw LaTeX stays raw; by column where the models differ."""
    columns: dict[tuple[str, ...], list[str]] = {}
    for model, part in zip(models, parts, strict=True):
        if any(part):
            columns.setdefault(part, []).append(style.name(model.name))
    pieces: list[str] = []
    for part, names in columns.items():
        where = [] if len(columns) == 1 else [" in ", *_commas(names)]
        shown = part if len(part) <= _MOST_NAMES else (*part[:4], f"and {len(part) - 4} more")
        pieces.append(Phrase.of(title, *where, ": ", *_commas(map(style.name, shown)), "."))
    return pieces


def _commas(items: Iterable[str]) -> list[str]:
    return [piece for item in items for piece in (", ", item)][1:]
