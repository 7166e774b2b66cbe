"""Name a table's rows, and gather what tables and plots say about it."""

import numpy as np
import pandas as pd

from etdid.errors import show
from etdid.model.estimates import Estimates
from etdid.panel.periods import Periods
from etdid.report.exhibit import Exhibit, Line, Stage
from etdid.wording.averages import AVERAGES, axis_title, selection_notes, weighing
from etdid.wording.cautions import thin_rows
from etdid.wording.facts import design_notes, pretrends_in_words, reading_notes
from etdid.wording.pitfalls import changing_movers, fit_pitfalls, lapsed_treatment, table_pitfalls

_REMOTE = 1e9
UNEVEN_STEPS = "Here each step has its true length, and a period is the shortest of them."


def make_exhibit(estimates: Estimates, under: Estimates | None = None) -> Exhibit:
    """Everything needed to show one table. `under` another, it does not repeat its losses."""
    fit, study, by = estimates.fit, estimates.study, estimates.by
    covariates = fit.covariates(used_only=True)
    is_said = (
        under is not None
        and under.study is study
        and bool(table_pitfalls(under) or changing_movers(under))
    )
    remarks = [*selection_notes(estimates), *needed_notes(estimates, is_said), *design_notes(study)]
    remarks += fit.inference.table_notes()
    remarks += [pitfall.note for pitfall in thin_rows(estimates)]
    return Exhibit(
        frame=estimates.tidy(),
        lines=_cell_lines(estimates) if by is None else _aggregate_lines(estimates, by),
        by=by,
        heading=AVERAGES[by].heading if by else "",
        axis=axis_title(study, by, estimates.selection.calendar),
        level=study.options.level,
        outcome=study.spec.outcome.label,
        treatments=study.variables.treatments,
        rule=study.rule.describe(brief=True),
        covariates=covariates,
        pretrends=pretrends_in_words(estimates),
        footer=_footer(estimates, bool(covariates)),
        remarks=tuple(remarks),
        reference=_reference(estimates),
        variable_labels=study.variables.labels,
    )


def needed_notes(estimates: Estimates, losses_are_said: bool = False) -> list[str]:
    """What could change the answer, and so goes under every table that rests on these estimates."""
    pitfalls = [] if losses_are_said else table_pitfalls(estimates)
    study = estimates.study
    pitfalls += fit_pitfalls(estimates.fit, estimates.scope) + lapsed_treatment(study)
    notes = [
        pitfall.note
        for pitfall in pitfalls + ([] if losses_are_said else changing_movers(estimates))
    ]
    return [*notes, *study.variables.guesses, *reading_notes(study, estimates.selection.calendar)]


def _reference(estimates: Estimates) -> float | None:
    if estimates.by != "event_time":
        return None
    cells, calendar = estimates.study.cells[estimates.cells], estimates.selection.calendar
    bases = estimates.study.scheme.base_times(cells, calendar)
    return None if np.ptp(bases) else float(bases[0])


def _footer(estimates: Estimates, has_covariates: bool) -> dict[str, str]:
    fit, heads = estimates.fit, estimates.count_units()
    footer = {"Units": heads.units, "Movers": heads.movers, "Stayers": heads.stayers}
    if estimates.study.sample.clustered:
        footer["Clusters"] = heads.clusters
    counts = {name: f"{count:,}" for name, count in footer.items()}
    if group := estimates.study.variables.subgroup:
        counts["Sample"] = str(group)
    return counts | {
        "Covariates": "Yes" if has_covariates else "No",
        "Method": fit.method.name,
        "Inference": fit.inference_options.kind.capitalize(),
    }


def _position(periods: Periods, period: int) -> float:
    """A period's place on an axis that other fits may share: its value, where it has one."""
    label = periods.labels[period]
    if isinstance(label, pd.Timestamp | pd.Period):
        return float(label.timestamp() if isinstance(label, pd.Timestamp) else label.ordinal)
    rising = pd.Index(periods.labels).is_monotonic_increasing
    return float(label if isinstance(label, int | float) and rising else period)


def _stage(is_pre: bool, before_treatment: bool) -> Stage:
    if is_pre:
        return "pre"
    return "anticipation" if before_treatment else "post"


def _cell_lines(estimates: Estimates) -> tuple[Line, ...]:
    scheme, cells = estimates.study.scheme, estimates.study.cells
    names = [show(label) for label in scheme.periods.labels]
    positions = [_position(scheme.periods, period) for period in range(len(names))]
    # Where one e has several sets of pre-trends, their labels must tell them apart.
    sets = np.unique(np.c_[cells.e, cells.t, cells.s][cells.is_pre], axis=0)
    n_sets = np.bincount(sets[:, 0], minlength=cells.e.max() + 1)
    is_pre, is_anticipation = cells.is_pre, scheme.is_anticipation(cells)
    lines = []
    for i, term in zip(estimates.shown, estimates.terms, strict=True):
        late, intensity = cells.late[i], scheme.intensities[cells.e[i]]
        label = f"{names[late]} vs {names[cells.early[i]]}"
        if is_pre[i] and n_sets[cells.e[i]] > 1:
            label += f", movers of {names[cells.t[i]]}"
        group = scheme.rule.heading(intensity, scheme.rule.direction_of(cells.e[i]))
        symbol = f"e = {scheme.name(cells.e[i])}"
        stage = _stage(is_pre[i], is_anticipation[i])
        place, base = (names[late], positions[late]), (names[cells.s[i]], positions[cells.s[i]])
        lines.append(Line(term, label, group, symbol, stage, *place, _REMOTE + is_pre[i], base))
    return tuple(lines)


def _aggregate_lines(estimates: Estimates, by: str) -> tuple[Line, ...]:
    scheme, words = estimates.study.scheme, AVERAGES[by]
    lines = []
    for i, (term, key) in enumerate(zip(estimates.terms, estimates.keys, strict=True)):
        label = tick = words.name or show(key)
        position = float(i)
        if words.name:
            label += f" ({weighing(estimates)})"
        elif by == "direction":
            label = f"Moves {key}"
        elif by == "intensity":
            label = scheme.rule.heading(key)
        elif by == "time":
            position = _position(scheme.periods, scheme.periods.position(key, by))
        elif by == "event_time":
            position = float(tick)
        stage = _stage(estimates.is_pre[i], position < 0 and by == "event_time")
        remoteness = 0.0 if words.name else _REMOTE
        if by == "event_time":
            remoteness = 1 + (position if position >= 0 else -2 * position)
        lines.append(Line(term, label, "", "", stage, tick, position, remoteness))
    return tuple(lines)
