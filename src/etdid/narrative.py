"""Say in plain words what was estimated, and on which units."""

import numpy as np

from etdid.data.values import show
from etdid.errors import listing, plural
from etdid.estimation.headcount import Headcount
from etdid.fitting import Estimates, Fit
from etdid.study import Study

_RULES = {
    "once": "treated at least once so far",
    "event": "the period of first treatment",
    "number": "the number of treated periods so far",
    "dose": "the size of the first treatment",
    "current": "treated in the period itself, which assumes no carry-over from earlier treatment",
    "custom": "a user-defined rule",
}
_METHODS = {
    "or": "outcome regression (OR)",
    "ipw": "inverse probability weighting (IPW)",
    "dr": "doubly robust (DR)",
}
_AVERAGES = {
    "time": "Each period averages its cells by mover share.",
    "event_time": "Each event time averages its cohorts by mover share.",
    "intensity": "Each effective treatment averages its periods equally.",
    "overall": "The overall effect averages cells by mover share, then periods equally.",
    "pooled": "The pooled effect averages all post-treatment cells by mover count.",
}


def rule_in_words(study: Study) -> str:
    """The rule's name and meaning, with its options."""
    rule = study.scheme.rule
    words = [_RULES[rule.kind]]
    words += [f"{rule.cap} or more pooled"] * bool(rule.cap)
    words += ["binned"] * bool(rule.bins)
    words += [f"anticipated by {plural(rule.anticipation, 'period')}"] * bool(rule.anticipation)
    return f"{rule.name} ({'; '.join(words)})"


def covariate_names(study: Study, method: str) -> tuple[str, ...]:
    """The covariate terms that a method uses."""
    spec = study.spec
    models = [spec.covariates] * (method != "ipw") + [spec.propensity] * (method != "or")
    terms = (":".join(m.factors[i].label for i in term) for m in models for term in m.terms)
    return tuple(dict.fromkeys(terms))


def averaging(estimates: Estimates) -> str:
    """What an aggregate averages."""
    text = _AVERAGES[estimates.by or ""]
    if estimates.by != "event_time" and estimates.fit.study.is_anticipation.any():
        text += " Anticipation periods are left out."
    if estimates.balanced is not None:
        study = estimates.fit.study
        used = estimates.row_of_cell >= 0
        codes = np.unique(study.sample.grid.e[used])
        cohorts = listing((show(study.scheme.intensity(code)) for code in codes), 8)
        text += f" Balanced on the cohorts {cohorts}"
        if estimates.by != "event_time":
            last = max(study.scheme.event_time(study.cells[i]) for i in np.flatnonzero(used))
            text += f", up to event time {last}"
        text += "."
    return text


def left_out_of_average(estimates: Estimates) -> str:
    """The failed cells that an aggregate does without, by name."""
    study = estimates.fit.study
    failed = np.flatnonzero((estimates.row_of_cell >= 0) & ~estimates.fit.effects.ok)
    terms = study.terms(failed)
    return f"The average leaves out failed cells: {listing(terms, 8, '; ')}." * bool(len(failed))


def pretrends_in_words(estimates: Estimates) -> str:
    """What the pre-trend rows compare, if there are any."""
    if not estimates.is_pre.any():
        return ""
    long = estimates.fit.study.options.pretrends == "long"
    return "contrasts with the base period" if long else "one-period changes"


def fit_facts(estimates: Estimates) -> list[tuple[str, str]]:
    """The head of a result's summary."""
    fit, heads = estimates.fit, estimates.heads
    study = fit.study
    method = _METHODS[fit.method]
    method += f", {fit.effects.steps.link} propensity" * (fit.method != "or")
    facts = [("Formula", study.spec.text), *treatment_facts(study), ("Method", method)]
    facts += [("Covariates", _covariates(fit)), ("Inference", _inference(fit))]
    if study.options.weights is not None:
        facts.append(("Weights", f"{study.options.weights}, from each unit's first row"))
    if pretrends := pretrends_in_words(estimates):
        facts.append(("Pre-trends", pretrends))
    return facts + sample_facts(study, heads)


def treatment_facts(study: Study) -> list[tuple[str, str]]:
    """The treatment and its rule."""
    treatment = " or ".join(study.variable_labels.get(name, name) for name in study.treatments)
    return [("Treatment", f"{treatment} (any nonzero value)"), ("Rule", rule_in_words(study))]


def sample_facts(study: Study, heads: Headcount | None = None) -> list[tuple[str, str]]:
    """Periods, units and rows, with every unit accounted for. `heads` are those behind a table."""
    tally, moments, labels = study.tally, study.sample.moments, study.scheme.periods.labels
    if heads is None:
        movers, stayers = moments.n_by_role
        heads = Headcount(moments.n_units, movers, stayers, moments.n_clusters)
    entering = f"{moments.n_units:,} enter a cell"
    if heads.units < moments.n_units:
        entering += f", and {heads.units:,} are behind these estimates"
    units = f"{tally['units']:,}"
    units += f" of the {tally['units_read']:,} read" * (tally["units"] < tally["units_read"])
    facts = [
        ("Periods", f"{len(labels)}, from {show(labels[0])} to {show(labels[-1])}"),
        (
            "Units",
            f"{units}, with {plural(tally['rows'], 'row')}; {entering}",
        ),
        (
            "Roles",
            f"{plural(heads.movers, 'mover')} and "
            f"{plural(heads.stayers, 'stayer')} (a mover may be a stayer earlier)",
        ),
    ]
    if study.sample.clustered:
        facts.append(("Clusters", f"{heads.clusters:,}, by {study.options.cluster}"))
    left_out = [
        f"{plural(count, 'unit')} {why}" for why, count in _left_out(study).items() if count
    ]
    return facts + [("Left out", "; ".join(left_out))] * bool(left_out)


def _left_out(study: Study) -> dict[str, int]:
    tally = study.tally
    treated = "treated, or anticipating treatment," if study.scheme.rule.anticipation else "treated"
    gaps = tally["units_with_outcome_gaps"] + tally["units_with_treatment_gaps"]
    idle = {
        f"{treated} from the first period": tally["treated_at_start"],
        "with treatment unknown from the first period (see fill_treatment)": tally[
            "unknown_at_start"
        ],
    }
    chosen = (study.options.base, study.options.cells, study.options.window) != (None,) * 3
    causes = ["a gap in a period that their cells need"] * bool(gaps)
    causes += ["a path outside the cells"] * (chosen or study.scheme.reverts or not gaps)
    rest = tally["units"] - study.sample.moments.n_units - sum(idle.values())
    return {**tally["dropped"], **idle, f"in no cell, because of {' or '.join(causes)}": rest}


def _covariates(fit: Fit) -> str:
    study = fit.study
    if not covariate_names(study, fit.method):
        return "none"
    if not fit.effects.used_terms:
        return "none; all were dropped as constant"
    lists = [", ".join(covariate_names(study, method)) or "none" for method in ("or", "ipw")]
    text = lists[fit.method == "ipw"]
    if fit.method == "dr" and lists[0] != lists[1]:
        text = f"{lists[0]} (outcome model); {lists[1]} (propensity model)"
    first, late = show(study.scheme.periods.labels[0]), study.tally["late_entrants"]
    when = f"the first period, {first}"
    return f"{text}; from {when}" + f", or the first row of {plural(late, 'late entrant')}" * bool(
        late
    )


def _inference(fit: Fit) -> str:
    settings = fit.settings
    return {
        "adjusted": "adjusted (analytic, with a small-sample correction that is not in the paper)",
        "analytic": "analytic (the scores' covariance, with no small-sample correction)",
        "bootstrap": f"bootstrap (the paper's Procedure 4.1; {settings.n_boot:,} "
        f"{settings.multiplier.capitalize()} draws)",
    }[settings.kind]


def data_notes(study: Study) -> list[str]:
    """What a reader should know about the data, whatever the method."""
    tally, scheme = study.tally, study.scheme
    notes = list(tally["file_notes"])
    varying = [name for name, count in tally["varying"].items() if count]
    if varying:
        verb = "varies" if len(varying) == 1 else "vary"
        notes.append(f"{listing(varying)} {verb} over time; only each unit's first row is used.")
    if tally["units_with_outcome_gaps"]:
        notes.append(
            f"Outcomes or rows are missing for {plural(tally['units_with_outcome_gaps'], 'unit')} "
            f"({tally['outcome_gaps'].sum():,} in all). Each sits out the cells that need them."
        )
    if tally["units_with_treatment_gaps"]:
        notes.append(
            f"The treatment has gaps for {plural(tally['units_with_treatment_gaps'], 'unit')}. "
            "Each sits out the cells in which that leaves its effective treatment unknown."
        )
    notes += reading_notes(study)
    if scheme.rule.anticipation:
        notes.append(f"Anticipation drops the last {plural(scheme.rule.anticipation, 'period')}.")
    if tally["cells_without_movers"]:
        notes.append(
            f"No movers, and so no row, in {plural(tally['cells_without_movers'], 'cell')}."
        )
    return notes


def reading_notes(study: Study) -> list[str]:
    """The readings of the data that shape every estimate. Exported tables repeat them."""
    tally, scheme, notes = study.tally, study.scheme, []
    if tally["treatments_filled"]:
        how = "with 0" if study.options.fill_treatment == "zero" else "from the period before"
        notes.append(f"Filled {plural(tally['treatments_filled'], 'missing treatment')} {how}.")
    if not scheme.periods.is_even:
        notes.append(
            "The periods are unevenly spaced. Lags and event times count observed periods."
        )
    if blank := len(scheme.periods) - len(scheme.observed):
        notes.append(
            f"No unit has an outcome in {blank:,} of the {len(scheme.periods):,} periods. Bases "
            "and pre-trends pass over them; event times count them."
        )
    return notes
