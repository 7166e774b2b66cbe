"""Say in plain words what was estimated, and on which units."""

import numpy as np

from etdid.errors import listing, plural, show
from etdid.estimation.headcount import Headcount
from etdid.model.estimates import Estimates
from etdid.model.fit import Fit
from etdid.model.study import Study
from etdid.treatment.choice import count_possible

Facts = list[tuple[str, str]]


def pretrends_in_words(estimates: Estimates) -> str:
    """What the pre-trend rows compare, if there are any."""
    if not estimates.is_pre.any():
        return ""
    long = estimates.options.pretrends == "long"
    return "contrasts with the base period" if long else "one-period changes"


def fit_facts(estimates: Estimates) -> Facts:
    """The head of a result's summary."""
    fit, study = estimates.fit, estimates.study
    method = f"{fit.method.title} ({fit.method.name})"
    if fit.method.reweights:
        method += f", {estimates.options.link} propensity"
    facts = [("Formula", study.spec.text), *treatment_facts(study), ("Method", method)]
    facts += [("Covariates", _covariates(fit)), ("Inference", _inference(fit))]
    if study.options.weights is not None:
        facts.append(("Weights", f"{study.options.weights}, from each unit's first row"))
    if pretrends := pretrends_in_words(estimates):
        facts.append(("Pre-trends", pretrends))
    return facts + sample_facts(study, estimates.heads)


def treatment_facts(study: Study) -> Facts:
    """The treatment and its rule."""
    labels = study.variables.labels
    treatment = " or ".join(labels.get(name, name) for name in study.variables.treatments)
    return [("Treatment", f"{treatment} (any nonzero value)"), ("Rule", study.rule.describe())]


def sample_facts(study: Study, heads: Headcount) -> Facts:
    """Periods, units and rows, with every unit accounted for. `heads` are those behind a table."""
    tally, labels, entering = study.tally, study.scheme.periods.labels, study.sample.heads.units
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
    if chosen or study.scheme.reverts or not causes:
        causes.append("a path outside the cells")
    rest = tally.units - study.sample.heads.units - sum(idle.values())
    return {**tally.dropped, **idle, f"in no cell, because of {' or '.join(causes)}": rest}


def _covariates(fit: Fit) -> str:
    if not fit.covariates():
        return "none"
    if not fit.covariates(used_only=True):
        return "none; all were dropped as constant"
    lists = [", ".join(term.label for term in design.terms) or "none" for design, _ in fit.models()]
    text = lists[0]
    if lists[0] != lists[-1]:
        text = f"{lists[0]} (outcome model); {lists[1]} (propensity model)"
    study = fit.study
    text += f"; from the first period, {show(study.scheme.periods.labels[0])}"
    if late := study.tally.read.late_entrants:
        text += f", or the first row of {plural(late, 'late entrant')}"
    return text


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
    tally, notes = study.tally, list(study.variables.file_notes)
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
    notes += reading_notes(study)
    if study.rule.anticipation:
        notes.append(f"Anticipation drops the last {plural(study.rule.anticipation, 'period')}.")
    filled = np.count_nonzero(study.has_movers & ~study.cells.is_pre)
    if empty := count_possible(study.scheme, study.options.choice) - filled:
        notes.append(f"No movers, and so no row, in {plural(empty, 'cell')}.")
    return notes


def reading_notes(study: Study) -> list[str]:
    """The readings of the data that shape every estimate. Exported tables repeat them."""
    scheme, notes = study.scheme, []
    if filled := study.tally.read.treatments_filled:
        how = "with 0" if study.options.fill_treatment == "zero" else "from the period before"
        notes.append(f"Filled {plural(filled, 'missing treatment')} {how}.")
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
