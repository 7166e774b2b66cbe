"""Which rows a table has, in which order, and under which headings."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

from etdid.report.exhibit import Exhibit, Line, Stage
from etdid.report.style import Style
from etdid.report.tables.table import Row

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
