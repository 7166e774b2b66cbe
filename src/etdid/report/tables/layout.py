"""Lay results out as Tables."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import groupby

from etdid.errors import EtdidError, listing
from etdid.report.exhibit import Exhibit, Line, Model, Stage, TidyRow
from etdid.report.style import Style, star_legend, star_text
from etdid.report.tables.table import (
    FAILED,
    Entry,
    Interval,
    Number,
    Phrase,
    Row,
    Table,
    fixed,
    percent,
    share_in_words,
)

_STAGE_HEADINGS = {"pre": "Pre-trends", "anticipation": "Anticipation"}
_STAGE_ORDER = {"post": 0, "anticipation": 1, "pre": 2}
_COUNTS = {"Movers": "n_movers", "Stayers": "n_stayers"}

Records = dict[str, TidyRow]  # a column's rows, by term
Sections = tuple[tuple[Row, ...], ...]


def paper_table(models: Sequence[Model], style: Style, notes: Sequence[str] = ()) -> Table:
    """Estimates with their uncertainty beneath: a column for each model, or for each e."""
    exhibits = [exhibit for model in models for exhibit in model.exhibits]
    style = replace(style, labels={k: v for e in exhibits for k, v in e.variable_labels.items()})
    lines = style.shown(_lines(exhibits))
    pairs = _Pairs(style, style.decimals(exhibits), exhibits[0].level)
    if style.layout == "wide":
        header, sections = _wide(models, lines, pairs)
        notes = [*notes, _wide_note(lines)]
    else:
        header, sections = _long(models, lines, pairs)
    footer = _footer(models, style, len(header[0].entries))
    notes = style.with_notes([*_legend(models, lines, style), *notes])
    return Table(header, sections, footer, notes, style.caption)


def plain_table(header: Row, rows: Sequence[Row], notes: Sequence[str], style: Style) -> Table:
    """Rows that are not estimates, under the options that can apply to them."""
    if style.layout != "long":
        raise EtdidError('layout="wide" shows the cells of one fit. Remove it.')
    lines = [Line(row.label, row.label, "", "", "post", "", i) for i, row in enumerate(rows)]
    kept = (rows[int(line.position)] for line in style.shown(lines))
    body = tuple(replace(row, label=style.name(row.label)) for row in kept)
    head = Row(style.name(header.label), tuple(style.name(str(entry)) for entry in header.entries))
    return Table((head,), (body,), (), style.with_notes(notes), style.caption)


def summary_table(exhibit: Exhibit) -> Table:
    """One line for each estimate, with its interval and its band."""
    style, records = Style(), _records([exhibit])
    digits, level = style.decimals([exhibit]), percent(exhibit.level)

    def rows(line: Line) -> list[Row]:
        row = records[line.term]
        numbers: tuple[Entry, ...] = (FAILED, "", "", "")
        if row.status == "ok":
            numbers = (
                Number(fixed(row.estimate, digits), star_text(row.p_uniform, exhibit.level)),
                Number(fixed(row.std_error, digits)),
                Interval(fixed(row.conf_low, digits), fixed(row.conf_high, digits)),
                Interval(fixed(row.band_low, digits), fixed(row.band_high, digits)),
            )
        return [Row(line.label, numbers + _counts(row))]

    header = Row(
        "",
        ("Estimate", "Std. error", f"{level} interval", f"{level} band", *_count_titles(exhibit)),
    )
    return Table((header,), _sections(_lines([exhibit]), style, rows))


class _Pairs:
    """Formats an estimate and what goes beneath it."""

    def __init__(self, style: Style, digits: int, level: float) -> None:
        self.style, self.digits, self.level = style, digits, level

    def rows(
        self, label: str, records: Sequence[TidyRow | None], extra: tuple[Entry, ...] = ()
    ) -> list[Row]:
        """The row of estimates and the row beneath. A None record leaves its column blank."""
        upper, lower = zip(*map(self._pair, records), strict=True)
        rows = [Row(label, upper + extra), Row("", lower + ("",) * len(extra), "detail")]
        return rows if self.style.beneath else rows[:1]

    def _pair(self, row: TidyRow | None) -> tuple[Entry, Entry]:
        if row is None or row.status != "ok":
            return "" if row is None else FAILED, ""
        basis, digits = self.style.star_basis, self.digits
        p_value = row.p_uniform if basis == "uniform" else row.p_value
        estimate = Number(
            fixed(row.estimate, digits), star_text(p_value, self.level) if basis else ""
        )
        if self.style.beneath == "interval":
            return estimate, Interval(fixed(row.conf_low, digits), fixed(row.conf_high, digits))
        if self.style.beneath == "band":
            return estimate, Interval(fixed(row.band_low, digits), fixed(row.band_high, digits))
        return estimate, Number(f"({fixed(row.std_error, digits)})")


def _records(exhibits: Iterable[Exhibit]) -> Records:
    return {row.term: row for exhibit in exhibits for row in exhibit.frame.itertuples()}


def _counts(row: TidyRow) -> tuple[Entry, ...]:
    counts = tuple(Number(f"{getattr(row, column):,}") for column in _COUNTS.values())
    if hasattr(row, "lost_share"):
        return (*counts, share_in_words(row.lost_share))
    return counts


def _count_titles(exhibit: Exhibit) -> tuple[str, ...]:
    return (*_COUNTS, "Movers lost") if "lost_share" in exhibit.frame else tuple(_COUNTS)


def _lines(exhibits: Sequence[Exhibit]) -> list[Line]:
    """Every term once, in groups: cells, their pre-trends, then aggregates."""
    found: dict[str, Line] = {}
    shared_rule = len({exhibit.rule for exhibit in exhibits if exhibit.by is None}) == 1
    several = len({exhibit.by for exhibit in exhibits}) > 1
    rank: dict[str, int] = {}
    for exhibit in exhibits:
        for line in exhibit.lines:
            if exhibit.by is None and not shared_rule:
                line = replace(line, group=line.symbol)
            elif exhibit.by is not None and several:
                line = replace(line, group=exhibit.heading)
            found.setdefault(line.term, line)
            rank.setdefault(line.group, len(rank))

    def order(line: Line) -> tuple[bool, int, int, float]:
        is_cell = bool(line.symbol)
        stage = _STAGE_ORDER[line.stage] if is_cell else 0
        return not is_cell, stage, rank[line.group], line.position

    return sorted(found.values(), key=order)


def _sections(lines: Sequence[Line], style: Style, rows: Callable[[Line], list[Row]]) -> Sections:
    """A rule between the stages, and a heading over each group."""
    sections, headed = [], False
    for (_, stage), part in groupby(lines, lambda line: (not line.symbol, line.stage)):
        section: list[Row] = []
        for group, members in groupby(part, lambda line: line.group):
            # Once there is a heading, rows without their own would seem to fall under it.
            heading = _heading(stage, group) or ("Effects" if headed else "")
            if heading:
                headed = True
                section.append(Row(style.name(heading), kind="heading"))
            section += [row for line in members for row in rows(line)]
        sections.append(tuple(section))
    return tuple(sections)


def _heading(stage: Stage, group: str) -> str:
    if stage == "post":
        return group
    title = _STAGE_HEADINGS[stage]
    return f"{title}: {group[:1].lower()}{group[1:]}" if group else title


def _long(
    models: Sequence[Model], lines: Sequence[Line], pairs: _Pairs
) -> tuple[tuple[Row, ...], Sections]:
    style, alone = pairs.style, len(models) == 1
    records = [_records(model.exhibits) for model in models]

    def rows(line: Line) -> list[Row]:
        extra = _counts(records[0][line.term]) if alone else ()
        return pairs.rows(
            style.name(line.label, *line.names), [r.get(line.term) for r in records], extra
        )

    outcomes = tuple(style.name(model.main.outcome) for model in models)
    names = tuple(style.name(model.name) for model in models)
    header = [
        Row("", names + (tuple(map(style.name, _count_titles(models[0].main))) if alone else ()))
    ]
    if len(set(outcomes)) > 1:
        header.append(Row("", outcomes))
    return tuple(header), _sections(lines, style, rows)


def _wide(
    models: Sequence[Model], lines: Sequence[Line], pairs: _Pairs
) -> tuple[tuple[Row, ...], Sections]:
    exhibit, style = models[0].main, pairs.style
    places = {(line.is_pre, line.x, line.symbol): line.term for line in lines}
    if len(models) > 1 or exhibit.by is not None or len(places) < len(lines):
        raise EtdidError(
            'layout="wide" shows one fit, with one cell for each period and e. '
            'Use layout="long" for aggregates, comparisons and several bases.'
        )
    records, shown = _records([exhibit]), {line.symbol for line in lines}
    symbols = [s for s in dict.fromkeys(line.symbol for line in exhibit.lines) if s in shown]

    def rows(line: Line) -> list[Row]:
        found = [records.get(places.get((line.is_pre, line.x, symbol), "")) for symbol in symbols]
        return pairs.rows(style.name(line.x), found)

    # One period's row can hold anticipation under one e and an effect under another.
    periods = {
        (line.is_pre, line.position): replace(
            line, group="", stage="pre" if line.is_pre else "post"
        )
        for line in lines
    }
    header = Row(style.name("Period"), tuple(map(style.name, symbols)))
    return (header,), _sections([periods[key] for key in sorted(periods)], style, rows)


def _wide_note(lines: Sequence[Line]) -> str:
    """The wide layout drops the base periods from its labels, so give one cell in full."""
    line = lines[0]
    note = f"Columns are effective treatments; {line.x} under {line.symbol} is {line.label}."
    if any(line.stage == "anticipation" for line in lines):
        note += " An entry in a period before its e is anticipation."
    return note


def _footer(models: Sequence[Model], style: Style, n_columns: int) -> tuple[Row, ...]:
    footers = [model.main.footer for model in models]
    blanks = ("",) * (n_columns - len(models))
    return tuple(
        Row(style.name(key), tuple(style.name(footer.get(key, "")) for footer in footers) + blanks)
        for key in dict.fromkeys(key for footer in footers for key in footer)
    )


def _legend(models: Sequence[Model], lines: Sequence[Line], style: Style) -> list[str]:
    exhibits = [exhibit for model in models for exhibit in model.exhibits]
    level = percent(exhibits[0].level)
    has_pre = any(line.is_pre for line in lines)
    notes = ["Average treatment effects for movers (Yanagi 2023)."]
    for title, parts in (
        ("Outcome", [(model.main.outcome,) for model in models]),
        ("Effective treatment", [(model.main.rule,) for model in models]),
        ("Covariates", [model.main.covariates for model in models]),
        ("Pre-trends", [(model.main.pretrends if has_pre else "",) for model in models]),
    ):
        notes += _described(title, models, parts, style)
    beneath = {
        "se": "Standard errors in parentheses.",
        "interval": f"Pointwise {level} confidence intervals in brackets.",
        "band": f"Uniform {level} confidence bands in brackets.",
    }
    notes += [beneath[style.beneath]] if style.beneath else []
    notes += [star_legend(style.star_basis, exhibits[0].level)] if style.star_basis else []
    terms = {line.term for line in lines}
    frames = [e.frame[e.frame["term"].isin(terms)] for e in exhibits]
    reasons = dict.fromkeys(s for frame in frames for s in frame["status"] if s != "ok")
    notes += (
        [f"A dash marks a row that cannot be reported ({listing(reasons, 3, '; ')})."]
        if reasons
        else []
    )
    return notes + _remarks(models, style)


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
        pieces.append(Phrase.of(title, *where, ": ", *_commas(map(style.name, part)), "."))
    return pieces


def _commas(items: Iterable[str]) -> list[str]:
    return [piece for item in items for piece in (", ", item)][1:]
