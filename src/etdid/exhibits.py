"""Name a table's rows, and gather what tables and plots say about it."""

import pandas as pd

from etdid.data.values import show
from etdid.fitting import Estimates
from etdid.narrative import averaging, pretrends_in_words, reading_notes, rule_in_words
from etdid.pitfalls import fit_pitfalls, lost_movers
from etdid.report.exhibit import Exhibit, Line, Stage
from etdid.study import Study
from etdid.treatment.cells import POST, Scheme

_AXES = {
    None: "Period",
    "time": "Period",
    "event_time": "Periods since first treatment",
    "intensity": "Effective treatment",
}
_SINGLE_ROWS = {"overall": "Overall effect", "pooled": "Pooled effect"}
_WEIGHING = {"overall": "periods weighted equally", "pooled": "movers weighted equally"}


def make_exhibit(estimates: Estimates) -> Exhibit:
    """Everything needed to show one table."""
    fit, by = estimates.fit, estimates.by
    study = fit.study
    covariates = fit.effects.used_terms
    remarks = [averaging(estimates)] if by else []
    remarks += [pitfall.note for pitfall in lost_movers(estimates) + fit_pitfalls(fit)]
    remarks += reading_notes(study)
    if study.options.weights is not None:
        remarks.append(f"Weighted by {study.options.weights}.")
    if study.sample.clustered:
        remarks.append(f"Clustered by {study.options.cluster}.")
    if estimates.uncertainty.borrows.any():
        remarks.append("Where a mover is alone, its variance is borrowed from the stayers.")
    return Exhibit(
        frame=estimates.frame,
        lines=_cell_lines(estimates) if by is None else _aggregate_lines(estimates, by),
        by=by,
        axis=_AXES.get(by, ""),
        level=study.options.level,
        outcome=study.spec.outcome.label,
        rule=rule_in_words(study),
        covariates=covariates,
        pretrends=pretrends_in_words(estimates),
        footer=_footer(estimates, bool(covariates)),
        remarks=tuple(filter(None, remarks)),
        variable_labels=study.variable_labels,
    )


def _footer(estimates: Estimates, has_covariates: bool) -> dict[str, str]:
    fit, heads = estimates.fit, estimates.heads
    footer = {"Units": heads.units, "Movers": heads.movers, "Stayers": heads.stayers}
    if fit.study.sample.clustered:
        footer["Clusters"] = heads.clusters
    return {name: f"{count:,}" for name, count in footer.items()} | {
        "Covariates": "Yes" if has_covariates else "No",
        "Method": fit.method.upper(),
        "Inference": fit.settings.kind.capitalize(),
    }


def _group(scheme: Scheme, intensity: object) -> str:
    rule, e = scheme.rule, show(intensity)
    if rule.kind == "number":
        more = " or more" * (intensity == rule.cap)
        return f"Treated in {e}{more} period{'' if (e, more) == ('1', '') else 's'}"
    return {
        "once": "Treated at least once",
        "event": f"First treated in {e}",
        "dose": f"First dose {'in' if rule.bins else 'of'} {e}",
        "current": "Newly treated",
    }.get(rule.kind, f"e = {e}")


def _position(scheme: Scheme, period: int) -> float:
    """A period's place on an axis that other fits may share: its value, where it has one."""
    label = scheme.periods.labels[period]
    if isinstance(label, pd.Timestamp | pd.Period):
        return float(label.value if isinstance(label, pd.Timestamp) else label.ordinal)
    rising = pd.Index(scheme.periods.labels).is_monotonic_increasing
    return float(label if isinstance(label, int | float) and rising else period)


def _stage(is_pre: bool, before_treatment: bool) -> Stage:
    if is_pre:
        return "pre"
    return "anticipation" if before_treatment else "post"


def _cell_lines(estimates: Estimates) -> tuple[Line, ...]:
    study: Study = estimates.fit.study
    scheme, grid = study.scheme, study.sample.grid
    names = [show(label) for label in scheme.periods.labels]
    positions = [_position(scheme, period) for period in range(len(names))]
    movers: dict[int, set[tuple[int, int]]] = {}
    for cell in study.cells:
        if cell.r != POST:
            movers.setdefault(cell.e, set()).add((cell.t, cell.s))
    lines = []
    for i, term in zip(estimates.shown, estimates.frame["term"], strict=True):
        cell, late, early = study.cells[i], grid.late[i], grid.early[i]
        intensity, is_pre = scheme.intensity(cell.e), cell.r != POST
        label = f"{names[late]} vs {names[early]}"
        if is_pre and len(movers[cell.e]) > 1:
            label += f", movers of {names[cell.t]}"
        symbol, stage = f"e = {show(intensity)}", _stage(is_pre, scheme.is_anticipation(cell))
        lines.append(
            Line(
                term, label, _group(scheme, intensity), symbol, stage, names[late], positions[late]
            )
        )
    return tuple(lines)


def _aggregate_lines(estimates: Estimates, by: str) -> tuple[Line, ...]:
    scheme, frame = estimates.fit.study.scheme, estimates.frame
    lines = []
    for i, (term, key) in enumerate(zip(frame["term"], frame[by], strict=True)):
        tick = _SINGLE_ROWS.get(by, show(key))
        label = _group(scheme, key) if by == "intensity" else tick
        position = float(key if by == "event_time" else i)
        if by == "time":
            position = _position(scheme, scheme.periods.position(key, by))
        if by in _WEIGHING:
            label += f" ({_WEIGHING[by]})"
        stage = _stage(estimates.is_pre[i], by == "event_time" and key < 0)
        lines.append(Line(term, label, "", "", stage, tick, position))
    return tuple(lines)
