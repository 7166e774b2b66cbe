"""Find out why a study has nothing to estimate, and say what to try."""

from collections.abc import Sequence

import numpy as np

from etdid.errors import EtdidError, listing, plural, show
from etdid.estimation.blocks import MOVERS, STAYERS
from etdid.estimation.screening import NO_OVERLAP
from etdid.model.study import Study
from etdid.panel.unit_rows import ROUND_DATES
from etdid.treatment.cell_options import event_time_range, in_window
from etdid.treatment.scheme import usable_by_switch

TRY_WITHIN = (
    "To match exactly on a category, move it from the covariates to within=: an unmatched mover "
    "then sits out, and its cell survives."
)


def for_more_matches(study: Study) -> str:
    """What would give more movers a stayer in their stratum, without its full stop."""
    ways = []
    if study.options.within:
        ways.append(f"coarser strata than within={listing(map(repr, study.options.within))}")
    if study.rule.uses_every_unit:
        ways.append("rounding the treatment so that more units share a baseline")
    text = f"{' or '.join(ways)} would keep more movers"
    return text[0].upper() + text[1:]


def for_failed_cells(study: Study, reasons: Sequence[str]) -> str:
    """What could bring back cells that failed for these reasons, without its full stop."""
    ways = []
    if any(
        reason.startswith((NO_OVERLAP, "no convergence")) or "coefficients" in reason
        for reason in reasons
    ):
        ways.append("use fewer covariates or coarser categories")
    if any("trimming" in reason for reason in reasons):
        ways.append("raise trim=")
    if any("one cluster" in reason for reason in reasons):
        ways.append("use finer clusters")
    if any(reason.startswith(("no stayers", "too few stayers")) for reason in reasons):
        never = study.options.stayers == "never"
        ways.append('use stayers="not_yet"' if never else "leave out the periods that lack stayers")
    return f"To bring cells back, {', or '.join(ways or ['see their status in tidy()'])}"


def since_hint(study: Study) -> str:
    """Advice for et(year >= g), which loses the never treated if their g is 0 or missing."""
    survey, column = study.scheme.survey, study.variables.dated_by
    if column is None or not (survey.treated_at_start or survey.unknown_at_start):
        return ""
    return (
        f"If {column} is the first treatment period, and 0 or missing for the never treated, "
        f"write et(since({column}))."
    )


def nothing_estimable(study: Study, reasons: list[str]) -> EtdidError:
    """The error for a study whose cells have no movers, or all failed for these reasons."""
    tally = study.tally
    if not study.has_movers.any():
        cause = _why_no_movers(study)
    elif not study.sample.moments.units[MOVERS].any():
        remedy = "Complete the covariates, or use shorter lags"
        if study.sample.sitting_out.unmatched.any():
            remedy = for_more_matches(study)
        cause = f"every mover sits out ({listing(dict.fromkeys(reasons), 2, '; ')}). {remedy}"
    elif not study.sample.moments.units[STAYERS, study.has_movers].any():
        cause = "there are no stayers: no unit stays untreated, and observed, while others move. "
        never = study.options.stayers == "never"
        cause += 'Use stayers="not_yet"' if never else study.rule.for_more_stayers
    else:
        cause = (
            f"every cell failed ({listing(dict.fromkeys(reasons), 3, '; ')}). "
            f"{for_failed_cells(study, reasons)}"
        )
    message = f"Nothing is estimable: {cause}."
    if any(reason.startswith(NO_OVERLAP) for reason in reasons):
        message += f" {TRY_WITHIN}"
    if hint := since_hint(study):
        message += f" {hint}"
    if tally.units < tally.read.units:
        message += f" Units left out: {tally.dropped_in_words()}."
    if tally.units_with_treatment_gaps:
        message += (
            f" {tally.units_with_treatment_gaps:,} units have a missing treatment or row; "
            'see fill_treatment="between", "zero" or "carry".'
        )
    if tally.rows < tally.units * len(study.scheme.periods) / 10:
        message += f" Most units are seen in few of the periods. {ROUND_DATES}"
    return EtdidError(" ".join([message, *study.variables.guesses]))


def _why_no_movers(study: Study) -> str:
    tally, survey = study.tally, study.scheme.survey
    if off_scale := _off_scale(study):
        return off_scale
    if not (tally.positive.any() or tally.negative.any()):
        return "there are no movers, because no unit is ever treated. Check the treatment's coding"
    if survey.entering:
        return _why_in_no_cell(study)
    if reason := study.rule.why_no_movers():
        return f"there are no movers, because {reason}"
    can_switch = usable_by_switch(survey.spells) > 0
    if survey.leaving:
        or_switch = ', or use the rule "switch"' if can_switch else ""
        return (
            f"there are no movers, because the treatment only turns off, for "
            f"{plural(survey.leaving, 'unit')}. For the effect of its removal, code that as the "
            f"treatment, as in et(1 - {study.spec.treatment.variables[0].text}){or_switch}"
        )
    if survey.treated_at_start and not tally.units_with_treatment_gaps:
        name = study.spec.treatment.variables[0].text
        counted = (
            f"Of {tally.units:,} units, {survey.treated_at_start:,} are treated from the first "
            "period"
        )
        if survey.changing and can_switch:
            return (
                f'there are no movers. {counted}. Use the rule "switch" for changes of dose, or '
                "code the untreated state as 0"
            )
        if survey.changing:
            return (
                f"there are no movers. {counted}, and no unit keeps the dose that another moves "
                f"from. For the effect of a first change, make a column of {name} less each unit's "
                'first value of it, and give that to the rule "switch"'
            )
        return (
            f"there are no movers. {counted}, and {name} never changes within a unit. If it "
            f"marks the treated group, multiply it by an indicator of the later periods, as in "
            f"et({name} * post). If it holds each unit's first treatment period, write "
            f"et(since({name}))"
        )
    if tally.units_with_treatment_gaps:
        return (
            "there are no movers. Some units are treated, but none is observed in the periods "
            "that a cell needs: untreated from the first period on, and then treated"
        )
    return "there are no movers, because the rule gives 0 for every unit. Check the rule"


def _why_in_no_cell(study: Study) -> str:
    """Some units do go from the comparison group into treatment."""
    options, moving = study.options, plural(study.scheme.survey.entering, "unit")
    window = options.window
    span = event_time_range(study.scheme, options.cell_options) if window else None
    if window and span and not in_window(np.arange(span[0], span[1] + 1), window).any():
        return (
            f"there are no movers in window={options.window}. Treatment starts for {moving}, and "
            f"event times run from {span[0]} to {span[1]}. Choose a window among them"
        )
    for name in ("cells", "base"):
        if getattr(options, name) is not None:
            return (
                f"there are no movers in the cells that {name}= gives, though treatment starts "
                f"for {moving}. See describe_paths(), and change or remove {name}="
            )
    return (
        f"there are no movers. Treatment starts for {moving}, but none is observed in the two "
        "periods that a cell needs, its base and its end. Try another base=, or pool the periods "
        "into longer ones"
    )


def _off_scale(study: Study) -> str:
    """Why since(g) makes no mover, if all its dates lie outside the periods."""
    labels = study.scheme.periods.labels
    for first in study.variables.first_periods:
        dated = {
            show(value): start.position
            for value, start in first.starts.items()
            if start.reading not in ("never", "zero date") and not np.isnan(start.position)
        }
        if dated and all(position in (0, len(labels)) for position in dated.values()):
            return (
                f"there are no movers, because no value of {first.name} ({listing(dated)}) lies "
                f"after the first period and by the last ({show(labels[0])} to "
                f"{show(labels[-1])}). Put it on the periods' scale, written as the time column is"
            )
    return ""
