"""The notes under a table of estimates."""

from collections.abc import Iterable, Sequence

from etdid.errors import listing
from etdid.report.exhibit import Line, Model
from etdid.report.style import Style
from etdid.report.tables.stars import Marks
from etdid.report.tables.table import Phrase, percent

_MOST_NAMES = 8


def table_notes(
    models: Sequence[Model], lines: Sequence[Line], style: Style, marks: Marks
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


def dashes(models: Sequence[Model], lines: Sequence[Line]) -> list[str]:
    """Why some of the rows shown have no numbers."""
    terms = {line.term for line in lines}
    frames = [e.frame[e.frame["term"].isin(terms)] for model in models for e in model.exhibits]
    statuses = (status for frame in frames for status in frame["status"] if status != "ok")
    reasons = list(dict.fromkeys(statuses))
    if len(reasons) > 1:
        reasons = list(dict.fromkeys(reason.partition(":")[0] for reason in reasons))
    return [f"Dashes: {listing(reasons, 3, '; ')}."] if reasons else []


def _remarks(models: Sequence[Model], style: Style) -> list[str]:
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
    title: str, models: Sequence[Model], parts: Sequence[tuple[str, ...]], style: Style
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
