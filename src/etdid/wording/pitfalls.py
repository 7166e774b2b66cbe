"""Right numbers that invite a wrong reading. Each is warned of, and noted in exported tables."""

from collections.abc import Iterator

import numpy as np

from etdid.errors import Remark, listing, plural
from etdid.estimation.blocks import MOVERS
from etdid.model.estimates import Estimates
from etdid.model.fit import Fit
from etdid.model.inestimable import since_hint
from etdid.model.study import Study
from etdid.report.tables.table import share_in_words


def fit_pitfalls(fit: Fit) -> list[Remark]:
    """Those that hold for every table of a fit."""
    study = fit.study
    return [
        *_mixed_signs(study),
        *_continuous_dose(study),
        *_blended_anticipation(study),
        *_early_base(study),
        *_identifiers(fit),
        *_dropped_covariates(fit),
        *_trimming(fit),
        *_sitting_out(study),
        *_lost_never_treated(study),
    ]


def table_pitfalls(estimates: Estimates) -> list[Remark]:
    """Those that an aggregate adds."""
    return [*_lost_movers(estimates), *_guessed_doses(estimates)]


def _guessed_doses(estimates: Estimates) -> Iterator[Remark]:
    divisor = estimates.target.divisor
    if divisor and divisor.guessed:
        yield Remark(
            f"For {plural(divisor.guessed, 'mover')}, the dose carries the last known treatment "
            "over a gap.",
            "To say what the gaps hold, complete the data or pass fill_treatment=.",
        )


def _sitting_out(study: Study) -> Iterator[Remark]:
    absent, post = study.sample.sitting_out, ~study.cells.is_pre
    everyone = (absent.units + study.sample.moments.units[MOVERS])[post].sum()
    for counts, why, remedy in (
        (absent.unmatched, "no stayer shares their stratum", "Coarser strata would keep them"),
        (
            absent.incomplete,
            "their base period lacks a covariate",
            "Fewer lags may keep them",
        ),
    ):
        if count := counts[post].sum():
            yield Remark(
                f"{share_in_words(count / everyone)} of movers sit out because {why}.",
                f"That is {count:,} of {everyone:,}, summed over cells; see n_unmatched in the "
                f"fit's tidy(). {remedy}.",
            )


def _lost_never_treated(study: Study) -> Iterator[Remark]:
    survey = study.scheme.survey
    if since_hint(study) and not survey.never_moving:
        yield Remark("No unit is read as never treated.", since_hint(study))


def _lost_movers(estimates: Estimates) -> list[Remark]:
    """Failed cells and unmatched movers leave an average to the others."""
    lost = estimates.lost_share
    if not lost.any():
        return []
    # Rows that still show a number mislead the most.
    order = np.lexsort((-lost, np.isnan(estimates.estimate)))
    shares = (f"{share_in_words(lost[i])} in {estimates.terms[i]}" for i in order if lost[i])
    most = share_in_words(lost[order[0]] or lost.max())
    rows = ""
    if len(lost) > 1:
        most, rows = f"up to {most} of a row's", f"That is {listing(shares, 3)}. "
    cause = "failed cells"
    if estimates.study.sample.sitting_out.units[estimates.cells].any():
        cause += " or for want of a match"
    return [
        Remark(
            f"Movers lost to {cause}: {most}.",
            f"{rows}An average describes only the movers that it has left; see lost_share in "
            "tidy(). Bring the cells back with fewer covariates, within= or coarser categories, or "
            "leave out the periods that have too few stayers.",
        )
    ]


def _mixed_signs(study: Study) -> Iterator[Remark]:
    both = np.flatnonzero((study.tally.positive > 0) & (study.tally.negative > 0))
    if len(both) and study.rule.pools_signs:
        where, name = study.rule.pools_signs, study.variables.treatments[both[0]]
        yield Remark(
            f"{where} positive and negative values of {name}, so rises and falls may cancel.",
            'The rule "switch" keeps them apart.',
        )


def _continuous_dose(study: Study) -> Iterator[Remark]:
    doses, movers = study.scheme.survey.levels, study.sample.moments.units[MOVERS]
    if study.rule.looks_continuous(doses, movers[study.has_movers]):
        yield Remark(
            f"The dose looks continuous, and each of its {len(doses):,} values has its own cells.",
            f"{study.rule.for_fewer_cells}.",
        )


def _blended_anticipation(study: Study) -> Iterator[Remark]:
    rule = study.rule
    if rule.anticipation and not rule.has_event_time:
        yield Remark(
            "This rule cannot separate anticipation from treatment: estimates include movers up "
            f"to {plural(rule.anticipation, 'period')} before they are treated.",
            'The rule "event" averages only from the real first treatment.',
        )


def _early_base(study: Study) -> Iterator[Remark]:
    rule, cells = study.rule, study.cells[study.has_movers & ~study.cells.is_pre]
    if not rule.has_event_time:
        return
    if (cells.s < study.scheme.observed_by(rule.start(cells.e) - 1 - rule.anticipation)).any():
        yield Remark(
            "Effects include any drift between the base period and adoption.",
            "Pre-trend rows for those periods measure it. To leave it out, compare each cohort "
            "with its last untreated period, as is the default without base= or cells=.",
        )


def _identifiers(fit: Fit) -> Iterator[Remark]:
    categories = {
        term.label for design, _ in fit.models() for term in design.terms if term.reference
    }
    for name, role in fit.study.variables.identifiers.items():
        if role != "cluster":
            yield Remark(
                f"{name} enters as a covariate, and not as a fixed effect.",
                "Covariates follow the |, and unit and period effects are always differenced "
                f"out. Remove {name} from the formula.",
            )
        elif name not in categories:
            yield Remark(
                f"The cluster id {name} enters as a number.", f"For categories, write C({name})."
            )


def _dropped_covariates(fit: Fit) -> Iterator[Remark]:
    """A redundant column is harmless, unless the user counts on it to adjust for something."""
    variables, used = fit.study.variables, fit.covariates(used_only=True)
    dropped = [
        name
        for name in fit.covariates()
        if name not in (*used, *variables.identifiers) and (not used or name in variables.varying)
    ]
    remedy = "Use covariates that differ between units of one stratum."
    if not fit.study.sample.by_base:
        remedy = (
            "Covariates come from each unit's first row. Use ones that differ between units "
            'there, or pass covariates_at="base".'
        )
    if dropped:
        yield Remark(
            f"Not adjusted for {listing(dropped)}: constant or redundant in every cell.",
            remedy,
        )


def _trimming(fit: Fit) -> Iterator[Remark]:
    effects = fit.effects
    trimmed = effects.stayers.trimmed[effects.ok]
    if trimmed.any():
        harm = "leaves DR resting on its outcome model" if fit.method.regresses else "biases IPW"
        yield Remark(
            f"Trimming at a propensity of {effects.steps.trim:g} drops stayers and keeps their "
            f"movers, which {harm}.",
            f"It left out {plural(trimmed.sum(), 'stayer')}, summed over "
            f"{plural(np.count_nonzero(trimmed), 'cell')}. Remove trim=, or limit the data to "
            "covariate values that movers and stayers share.",
        )
