"""Say in plain words what was estimated, and on which units."""

import numpy as np

from etdid.errors import listing, plural, show
from etdid.estimation.counts import Headcount
from etdid.model.estimates import Estimates
from etdid.model.fit import Fit
from etdid.model.study import Study
from etdid.treatment.scheme import usable_by_switch

Facts = list[tuple[str, str]]

_MANY = 0.1  # of the units
_FILLS = {"zero": "with 0", "carry": "from the period before", "between": "between equal values"}


def pretrends_in_words(estimates: Estimates) -> str:
    """What the pre-trend rows compare, if there are any."""
    if not estimates.is_pre.any():
        return ""
    long = estimates.options.pretrends == "long"
    return "contrasts with the base period" if long else "one-period changes"


def fit_facts(estimates: Estimates) -> Facts:
    """The sample that a result used, and how it was estimated."""
    fit, study, options = estimates.fit, estimates.study, estimates.options
    method = f"{fit.method.title} ({fit.method.name})"
    if fit.method.reweights:
        method += f", {options.link} propensity"
    comparison = [matching_in_words(study)]
    if options.stayers == "never":
        comparison.append("only with units that never move")
    facts = [
        ("Sample", str(study.variables.subgroup or "")),
        *sample_facts(study, estimates.count_units()),
        ("Formula", study.spec.text),
        *treatment_facts(study),
        ("Matching", "; ".join(filter(None, comparison))),
        ("Covariates", _covariates(fit) if fit.covariates() else ""),
        ("Weights", "" if options.weights is None else f"{options.weights}, from the first period"),
        ("Method", method),
        ("Inference", f"{fit.inference.name} ({fit.inference.describe()})"),
    ]
    return [(name, text) for name, text in facts if text]


def matching_in_words(study: Study) -> str:
    """What movers and stayers share exactly."""
    names = [str(name) for name in study.options.within]
    if study.rule.uses_every_unit:
        names.insert(0, "the baseline treatment")
    return f"exactly on {' and '.join(names)}" if names else ""


def design_notes(study: Study) -> list[str]:
    """The options that say who is compared with whom, for exported tables."""
    options, notes = study.options, []
    if matching := matching_in_words(study):
        notes.append(f"Matched {matching}.")
    if options.stayers == "never":
        notes.append("Only units that never move are stayers.")
    if options.covariates_at == "base" and any(design.terms for design in study.sample.designs):
        notes.append("Covariates are from each cell's base period.")
    if options.link != "logit":
        notes.append(f"The propensity model is {options.link}.")
    if options.weights is not None:
        notes.append(f"Weighted by {options.weights}.")
    if study.sample.clustered:
        notes.append(f"Clustered by {options.cluster}.")
    return notes


def ways_in(study: Study) -> list[str]:
    """Where many units are left out, the option that would bring them in."""
    tally, survey, notes = study.tally, study.scheme.survey, []
    many = _MANY * tally.read.units
    if survey.treated_at_start + survey.unknown_at_start > many:
        usable = usable_by_switch(survey.spells)
        if usable > many:
            notes.append(
                f'The rule "switch" can use up to {usable:,} units that start treated or enter '
                "late."
            )
    if tally.lacking_covariates > many:
        notes.append(
            f"{tally.lacking_covariates:,} units lack a covariate in their first row. "
            'covariates_at="base" can use any that have it later.'
        )
    if tally.units_with_inner_gaps > many and study.options.fill_treatment is None:
        notes.append(
            f'fill_treatment="between" can bridge the gaps in the treatment of up to '
            f"{tally.units_with_inner_gaps:,} units."
        )
    return notes


def treatment_facts(study: Study) -> Facts:
    """The treatment and its rule."""
    labels = study.variables.labels
    treatment = " or ".join(labels.get(name, name) for name in study.variables.treatments)
    return [("Treatment", f"{treatment} ({study.rule.reads})"), ("Rule", study.rule.describe())]


def sample_facts(study: Study, heads: Headcount) -> Facts:
    """Periods, units and rows, with every unit accounted for. `heads` are those behind a table."""
    tally, labels, entering = study.tally, study.scheme.periods.labels, study.sample.headcount.units
    units = f"{tally.units:,}"
    if tally.units < tally.read.units:
        units += f" of the {tally.read.units:,} read"
    units += f", with {plural(tally.rows, 'row')}; {entering:,} enter a cell"
    if heads.units < entering:
        units += f", and {heads.units:,} are behind these estimates"
    roles = f"{plural(heads.movers, 'mover')} and {plural(heads.stayers, 'stayer')}"
    facts = [
        ("Periods", f"{len(labels)}, from {show(labels[0])} to {show(labels[-1])}"),
        ("Units", units),
        ("Roles", f"{roles} (a mover may be a stayer earlier)"),
    ]
    if study.sample.clustered:
        facts.append(("Clusters", f"{heads.clusters:,}, by {study.options.cluster}"))
    left_out = [f"{plural(n, 'unit')} {why}" for why, n in _left_out(study).items() if n]
    if left_out:
        facts.append(("Left out", "; ".join(left_out)))
    return facts


def _left_out(study: Study) -> dict[str, int]:
    tally, survey, options = study.tally, study.scheme.survey, study.options
    treated = "treated, or anticipating treatment," if study.rule.anticipation else "treated"
    unknown = "with treatment unknown from the first period (see fill_treatment)"
    idle = {
        f"{treated} from the first period": survey.treated_at_start,
        unknown: survey.unknown_at_start,
    }
    causes = []
    if tally.units_with_outcome_gaps or tally.units_with_treatment_gaps:
        causes.append("a gap in a period that their cells need")
    chosen = (options.base, options.cells, options.window) != (None, None, None)
    if study.sample.grid.matched is not None:
        causes.append("no match")
    if chosen or study.scheme.reverts or options.stayers == "never" or not causes:
        causes.append("a path outside the cells")
    rest = tally.units - study.sample.headcount.units - sum(idle.values())
    return {**tally.dropped, **idle, f"in no cell, because of {' or '.join(causes)}": rest}


def _covariates(fit: Fit) -> str:
    if not fit.covariates(used_only=True):
        return "none; all were dropped as constant"
    lists = [", ".join(term.label for term in design.terms) or "none" for design, _ in fit.models()]
    text = lists[0]
    if lists[0] != lists[-1]:
        text = f"{lists[0]} (outcome model); {lists[1]} (propensity model)"
    study = fit.study
    if study.sample.by_base:
        return f"{text}; from each cell's base period"
    text += f"; from the first period, {show(study.scheme.periods.labels[0])}"
    if late := study.tally.read.late_entrants:
        text += f", or the first row of {plural(late, 'late entrant')}"
    return text


def data_notes(study: Study, calendar: bool = False) -> list[str]:
    """What a reader should know about the data, whatever the method."""
    tally = study.tally
    notes = [*reading_notes(study, calendar), *study.variables.file_notes, *ways_in(study)]
    varying = [name for name, count in tally.read.varying.items() if count]
    if varying:
        verb = "varies" if len(varying) == 1 else "vary"
        notes.append(f"{listing(varying)} {verb} over time; only each unit's first row is used.")
    if tally.units_with_outcome_gaps:
        notes.append(
            f"Outcomes or rows are missing for {plural(tally.units_with_outcome_gaps, 'unit')} "
            f"({tally.outcome_gaps.sum():,} in all). Each sits out the cells that need them."
        )
    if tally.units_with_treatment_gaps:
        notes.append(
            f"The treatment has gaps for {plural(tally.units_with_treatment_gaps, 'unit')}. "
            "Each sits out the cells in which that leaves its effective treatment unknown."
        )
    if study.rule.anticipation:
        notes.append(f"Anticipation drops the last {plural(study.rule.anticipation, 'period')}.")
    empty = np.count_nonzero(~study.has_movers)
    if empty and study.options.cells is not None:
        notes.append(f"No movers, and so no row, in {plural(empty, 'cell')} that cells= lists.")
    return notes


def reading_notes(study: Study, calendar: bool = False) -> list[str]:
    """The readings of the data that shape every estimate. Exported tables repeat them."""
    scheme, group = study.scheme, study.variables.subgroup
    notes = list(group.notes) if group else []
    if filled := study.tally.read.treatments_filled:
        how = _FILLS[study.options.fill_treatment or ""]
        notes.append(f"Filled {plural(filled, 'missing treatment')} {how}.")
    if repeated := study.tally.read.repeated_rows:
        notes.append(f"Rows of one unit and period are averaged ({plural(repeated, 'repeat')}).")
    if not scheme.periods.is_even and not calendar:
        notes.append("Periods are unevenly spaced; lags and event times count observed ones.")
    if whole := scheme.periods.whole:
        notes.append(
            f"This subgroup has no rows in {len(whole) - len(scheme.periods):,} of the "
            f"{len(whole):,} periods. Event times count them, and a change in treatment there is "
            "seen only in the next one."
        )
    for first in study.variables.first_periods:
        if first.read_as("inside"):
            notes.append(
                f"A date of {first.name} inside a period makes that period the first treated."
            )
    if blank := len(scheme.periods) - len(scheme.observed):
        notes.append(
            f"No unit has an outcome in {blank:,} of the {len(scheme.periods):,} periods. Bases "
            "and pre-trends pass over them; event times count them."
        )
    return notes
