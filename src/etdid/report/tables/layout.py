"""Lay results out as Tables.

Which rows a table has, in which order, and under which headings.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from etdid.errors import EtdidError, listing
from etdid.report.exhibit import Exhibit, Line, Stage, TableColumn, TidyRow
from etdid.report.style import Style, as_list
from etdid.report.tables.notes import Marks, dashes, table_notes
from etdid.report.tables.table import (
    FAILED,
    Entry,
    Interval,
    Numeral,
    Row,
    Table,
    fixed,
    percent,
    share_in_words,
)

_STAGE_HEADINGS = {"pre": "Pre-trends", "anticipation": "Anticipation"}
_STAGE_ORDER = {"post": 0, "anticipation": 1, "pre": 2}

Sections = tuple[tuple[Row, ...], ...]


def ordered_lines(exhibits: Sequence[Exhibit]) -> list[Line]:
    """Every term once, in groups: cells, their pre-trends, then aggregates."""
    found: dict[str, Line] = {}
    shared_rule = len({exhibit.rule for exhibit in exhibits if exhibit.by is None}) == 1
    several = len({exhibit.by for exhibit in exhibits}) > 1
    # One aggregate with its averages needs no heading to say what it is.
    has_rows = len({exhibit.by for exhibit in exhibits if len(exhibit.lines) > 1}) > 1
    rank: dict[str, int] = {}
    for exhibit in exhibits:
        for line in exhibit.lines:
            if exhibit.by is None and not shared_rule:
                line = replace(line, group=line.symbol)
            elif exhibit.by is not None and several and (has_rows or len(exhibit.lines) == 1):
                line = replace(line, group=exhibit.heading)
            found.setdefault(line.term, line)
            rank.setdefault(line.group, len(rank))

    def order(line: Line) -> tuple[bool, int, int, float]:
        is_cell = bool(line.symbol)
        stage = _STAGE_ORDER[line.stage] if is_cell else 0
        return not is_cell, stage, rank[line.group], line.position

    return sorted(found.values(), key=order)


def in_sections(lines: Sequence[Line], style: Style, rows: Callable[[Line], list[Row]]) -> Sections:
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


def most_telling(lines: Sequence[Line], count: int) -> list[Line]:
    """At most `count` of the lines, in their order."""
    kept = set(sorted(lines, key=lambda line: line.remoteness)[:count])
    return [line for line in lines if line in kept]


_COUNTS = {"Movers": "n_movers", "Stayers": "n_stayers", "Movers lost": "lost_share"}
_FOOTER_ROWS = (
    "Sample",
    "Units",
    "Movers",
    "Stayers",
    "Clusters",
    "Covariates",
    "Method",
    "Inference",
)

Header = tuple[Row, ...]


def paper_table(
    models: Sequence[TableColumn], style: Style, notes: Sequence[str] = (), most: int | None = None
) -> Table:
    """Estimates with their uncertainty: a column for each model, or for each e.

    With `most`, only that many of the estimates are shown.
    """
    exhibits = [exhibit for model in models for exhibit in model.exhibits]
    style = replace(style, labels={k: v for e in exhibits for k, v in e.variable_labels.items()})
    lines, left_out = _shortened(style.shown(ordered_lines(exhibits)), most)
    numbers = _Numbers(style, style.decimals(exhibits), Marks.of(style, exhibits))
    if style.layout == "wide":
        header, sections = _wide(models, lines, numbers)
        notes = [*notes, _wide_note(lines)]
    else:
        header, sections = _long(models, lines, numbers)
    footer = _footer(models, numbers, len(header[-1].entries))
    notes = style.with_notes([*left_out, *table_notes(models, lines, style, numbers.marks), *notes])
    return Table(header, sections, footer, notes, style.caption, numbers.width)


def plain_table(header: Row, rows: Sequence[Row], notes: Sequence[str], style: Style) -> Table:
    """Rows that are not estimates, under the options that can apply to them."""
    if style.layout != "long":
        raise EtdidError('layout="wide" shows the cells of one fit. Remove it.')
    lines = [Line(row.label, row.label, "", "", "post", "", i) for i, row in enumerate(rows)]
    kept = (rows[int(line.position)] for line in style.shown(lines))
    body = tuple(replace(row, label=style.name(row.label)) for row in kept)
    head = Row(style.name(header.label), tuple(style.name(str(entry)) for entry in header.entries))
    return Table((head,), (body,), (), style.with_notes(notes), style.caption)


def summary_table(exhibit: Exhibit, most: int | None) -> Table:
    """One line for each estimate, or for the `most` telling, with its interval and its band."""
    kinds = ("interval", "band") if len(exhibit.lines) > 1 else ("interval",)
    style, records = Style(beneath=kinds[-1]), _records([exhibit])
    numbers = _Numbers(style, style.decimals([exhibit]), Marks.of(style, [exhibit]))
    lines, left_out = _shortened(ordered_lines([exhibit]), most)
    counts = _count_titles(exhibit)

    def rows(line: Line) -> list[Row]:
        row = records[line.term]
        entries: tuple[Entry, ...] = (FAILED, "", *("" for _ in kinds))
        if row.status == "ok":
            error = Numeral(fixed(row.std_error, numbers.digits))
            entries = (numbers.estimate(row), error, *(numbers.error(row, kind) for kind in kinds))
        return [Row(line.names[-1], entries + _counts(row, counts))]

    titles = (_error_title(kind, exhibit.level) for kind in ("se", *kinds))
    header = Row("", ("Estimate", *titles, *counts))
    notes = [*left_out, *numbers.marks.legend(), *dashes([TableColumn("", exhibit)], lines)]
    caption = exhibit.axis if exhibit.by else None
    return Table((header,), in_sections(lines, style, rows), (), tuple(notes), caption)


def _shortened(lines: list[Line], most: int | None) -> tuple[list[Line], list[str]]:
    if most is None or len(lines) <= most:
        return lines, []
    return most_telling(lines, most), [f"{most} of {len(lines):,} rows; see summary(full=True)."]


@dataclass(frozen=True)
class _Numbers:
    """Formats an estimate and what goes beneath or beside it."""

    style: Style
    digits: int
    marks: Marks

    @property
    def width(self) -> int:
        """The columns that one estimate takes."""
        return 2 if self.style.beside else 1

    def estimate(self, row: TidyRow | None) -> Entry:
        """With its stars. None leaves a blank."""
        if row is None or row.status != "ok":
            return "" if row is None else FAILED
        return Numeral(fixed(row.estimate, self.digits), self.marks(row))

    def error(self, row: TidyRow | None, kind: str | None) -> Entry:
        """Its standard error, interval or band."""
        if row is None or row.status != "ok":
            return ""
        if kind == "interval":
            return Interval(fixed(row.conf_low, self.digits), fixed(row.conf_high, self.digits))
        if kind == "band":
            return Interval(fixed(row.band_low, self.digits), fixed(row.band_high, self.digits))
        return Numeral(f"({fixed(row.std_error, self.digits)})")

    def rows(
        self, label: str, records: Sequence[TidyRow | None], extra: tuple[Entry, ...] = ()
    ) -> list[Row]:
        """The line of estimates, and any line beneath it."""
        upper = tuple(map(self.estimate, records))
        lower = tuple(self.error(row, self.style.error) for row in records)
        if self.style.beside:
            return [Row(label, sum(zip(upper, lower, strict=True), ()) + extra)]
        rows = [Row(label, upper + extra), Row("", lower + ("",) * len(extra), "detail")]
        return rows if self.style.beneath else rows[:1]

    def spread(self, entries: Iterable[str]) -> tuple[str, ...]:
        """Each entry once for every column that an estimate takes."""
        return tuple(entry for entry in entries for _ in range(self.width))


def _records(exhibits: Iterable[Exhibit]) -> dict[str, TidyRow]:
    return {row.term: row for exhibit in exhibits for row in exhibit.frame.itertuples()}


def _count_titles(exhibit: Exhibit) -> tuple[str, ...]:
    return tuple(title for title, column in _COUNTS.items() if column in exhibit.frame)


def _counts(row: TidyRow, titles: Sequence[str]) -> tuple[Entry, ...]:
    values = {title: getattr(row, _COUNTS[title], 0) for title in titles}
    return tuple(
        share_in_words(value) if title == "Movers lost" else Numeral(f"{value:,}")
        for title, value in values.items()
    )


def _long(
    models: Sequence[TableColumn], lines: Sequence[Line], numbers: _Numbers
) -> tuple[Header, Sections]:
    style, main = numbers.style, models[0].main
    records = [_records(model.exhibits) for model in models]
    # The footer of a single estimate has its counts already.
    counts = _count_titles(main) if len(models) == 1 and len(records[0]) > 1 else ()

    def rows(line: Line) -> list[Row]:
        found = [column.get(line.term) for column in records]
        label = style.name(line.label, *line.names)
        return numbers.rows(label, found, _counts(found[0], counts))

    names = [style.name(model.name) for model in models]
    outcomes = [style.name(model.main.outcome) for model in models]
    titles = numbers.spread(names)
    if style.beside and len(models) == 1:
        titles = (names[0], style.name(_error_title(style.beside, main.level)))
    stubs = {model.main.axis for model in models if model.main.by != "twfe"}
    stub = style.name(stubs.pop()) if len(stubs) == 1 else ""
    header = [Row(stub, titles + tuple(map(style.name, counts)), "spanning")]
    if len(set(outcomes)) > 1 and outcomes != names:
        header.insert(0, Row("", numbers.spread(outcomes), "spanning"))
    return tuple(header), in_sections(lines, style, rows)


def _error_title(kind: str, level: float) -> str:
    return "Std. error" if kind == "se" else f"{percent(level)} {kind}"


def _wide(
    models: Sequence[TableColumn], lines: Sequence[Line], numbers: _Numbers
) -> tuple[Header, Sections]:
    exhibit, style = models[0].main, numbers.style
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
        return numbers.rows(style.name(line.x), found)

    # One period's row can hold anticipation under one e and an effect under another.
    periods = {
        (line.is_pre, line.position): replace(
            line, group="", stage="pre" if line.is_pre else "post"
        )
        for line in lines
    }
    header = Row(style.name("Period"), numbers.spread(map(style.name, symbols)), "spanning")
    return (header,), in_sections([periods[key] for key in sorted(periods)], style, rows)


def _wide_note(lines: Sequence[Line]) -> str:
    """The wide layout drops the base periods from its labels, so give one cell in full."""
    line = lines[0]
    note = f"Columns are effective treatments; {line.x} under {line.symbol} is {line.label}."
    if any(line.stage == "anticipation" for line in lines):
        note += " An entry in a period before its e is anticipation."
    return note


def _footer(models: Sequence[TableColumn], numbers: _Numbers, n_columns: int) -> tuple[Row, ...]:
    style, footers = numbers.style, [model.main.footer for model in models]
    keys = [key for key in _FOOTER_ROWS if any(key in footer for footer in footers)]
    if not isinstance(style.footer, bool):
        known = {name.lower(): key for key in keys for name in (key, style.name(key))}
        for name in as_list(style.footer):
            if name.lower() not in known:
                raise EtdidError(f"footer has no row {name!r}. Use some of {listing(keys, 8)}.")
        keys = [known[name.lower()] for name in as_list(style.footer)]
    rows = []
    for key in keys if style.footer else ():
        entries = [""] * n_columns
        for i, footer in enumerate(footers):
            entries[i * numbers.width] = style.name(footer.get(key, ""))
        rows.append(Row(style.name(key), tuple(entries)))
    return tuple(rows)
