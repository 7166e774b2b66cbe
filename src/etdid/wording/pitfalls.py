"""Right numbers that invite a wrong reading. Each is warned of, and noted in exported tables."""

from collections.abc import Iterator

import numpy as np

from etdid.engine import Array
from etdid.errors import Remark, listing, plural
from etdid.estimation.blocks import MOVERS
from etdid.estimation.links import LINKS
from etdid.model.estimates import Estimates
from etdid.model.fit import Fit
from etdid.model.inestimable import for_failed_cells, for_more_matches, since_hint
from etdid.model.study import Study
from etdid.report.tables.table import share_in_words

_MANY_LAPSES = 0.25


def fit_pitfalls(fit: Fit, cells: Array | None = None) -> list[Remark]:
    """Those that hold for the tables of a fit that take in the marked `cells`, by default all."""
    study = fit.study
    cells = study.has_movers if cells is None else cells
    return [
        *_mixed_signs(study),
        *_continuous_dose(study),
        *_blended_anticipation(study),
        *_early_base(study, cells),
        *_identifiers(fit),
        *_dropped_covariates(fit),
        *_trimming(fit, cells),
        *_sitting_out(study, cells),
        *_lost_never_treated(study),
    ]


def table_pitfalls(estimates: Estimates) -> list[Remark]:
    """Those that an aggregate adds."""
    return [*_lost_movers(estimates), *_guessed_doses(estimates)]


def _guessed_doses(estimates: Estimates) -> Iterator[Remark]:
    divisor = estimates.row_weights.divisor
    if divisor and divisor.guessed:
        yield Remark(
            f"For {plural(divisor.guessed, 'mover')}, the dose carries the last known treatment "
            "over a gap.",
            "To say what the gaps hold, complete the data or pass fill_treatment=.",
        )


def _sitting_out(study: Study, cells: Array) -> Iterator[Remark]:
    absent, post = study.sample.sitting_out, cells & ~study.cells.is_pre
    everyone = (absent.units + study.sample.moments.units[MOVERS])[post].sum()
    shared = "stratum" if study.options.within else "baseline treatment"
    has_lags = any(factor.has_lags for factor in study.spec.covariates.factors)
    for counts, why, remedy in (
        (absent.unmatched, f"no stayer shares their {shared}", for_more_matches(study)),
        (
            absent.incomplete,
            "their base period lacks a covariate",
            "Fewer lags may keep them" if has_lags else "Fill in that column, or leave it out",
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
    lost = estimates.find_lost_share()
    if not lost.any():
        return []
    # Rows that still show a number mislead the most.
    order = np.lexsort((-lost, np.isnan(estimates.estimate)))
    shares = (f"{share_in_words(lost[i])} in {estimates.terms[i]}" for i in order if lost[i])
    most = share_in_words(lost[order[0]] or lost.max())
    rows = ""
    if len(lost) > 1:
        most, rows = f"up to {most} of a row's", f"That is {listing(shares, 3)}. "
    fit, cells, causes, remedies = estimates.fit, estimates.cells, [], []
    if (failed := fit.failed & cells & (fit.effects.mover_weight > 0)).any():
        causes.append("to failed cells")
        remedies.append(for_failed_cells(fit.study, fit.effects.status[failed].tolist()))
    if fit.study.sample.sitting_out.units[cells].any():
        causes.append("for want of a match")
        if fit.study.sample.sitting_out.unmatched[cells].any():
            remedies.append(for_more_matches(fit.study))
    if estimates.selection.balanced is not None and estimates.count_dropouts().any():
        causes.append(f"to {_why_dropped(fit.study)}")
        remedies.append(
            "balanced= fixes the cohorts, and not the units in them. To fix those too, keep in the "
            "data only the movers who last through the span"
        )
    return [
        Remark(
            f"Movers lost {' or '.join(causes)}: {most}.",
            f"{rows}An average describes only the movers that it has left; see lost_share in "
            f"tidy().{''.join(f' {remedy}.' for remedy in remedies)}",
        )
    ]


def _why_dropped(study: Study) -> str:
    causes = ["missing outcomes"] * bool(study.tally.outcome_gaps.any())
    return " or ".join(causes + ["crossing their baseline"] * bool(study.scheme.survey.crossing))


def changing_movers(estimates: Estimates) -> list[Remark]:
    """Where a cohort's movers differ between rows. Under balanced= that is a pitfall instead."""
    share = estimates.find_dropout_share()
    if estimates.selection.balanced is not None or not share.any():
        return []
    most = share_in_words(share.max())
    return [
        Remark(
            f"A cohort's movers change over time, through {_why_dropped(estimates.study)}: "
            f"{'a row lacks up to' if len(share) > 1 else 'its cells lack'} {most} of them.",
            "A change in the effect may then be a change in who is counted.",
        )
    ]


def lapsed_treatment(study: Study) -> list[Remark]:
    """Where the rule counts many periods as treated in which movers are not."""
    lapses = study.scheme.survey.lapses
    if lapses.untreated <= _MANY_LAPSES * lapses.periods:
        return []
    return [
        Remark(
            "Many movers leave treatment.",
            f"That is {lapses.leavers:,} of {lapses.movers:,}, so "
            f"{share_in_words(lapses.untreated / lapses.periods)} of the periods that the rule "
            "counts as treated are not, which dilutes the effects. For the "
            'effect of being treated now, use the rule "current"; for that of each period of '
            'exposure, "number".',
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


def _early_base(study: Study, shown: Array) -> Iterator[Remark]:
    rule, cells = study.rule, study.cells[shown & ~study.cells.is_pre]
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


def _trimming(fit: Fit, cells: Array) -> Iterator[Remark]:
    effects = fit.effects
    trimmed = effects.stayers.trimmed[effects.ok & cells]
    if trimmed.any():
        harm = "leaves DR resting on its outcome model" if fit.method.regresses else "biases IPW"
        if LINKS[effects.nuisance.link].balances:
            harm += " and undoes the exact balance"
        yield Remark(
            f"Trimming at a propensity of {effects.nuisance.trim:g} drops stayers and keeps their "
            f"movers, which {harm}.",
            f"It left out {plural(trimmed.sum(), 'stayer')}, summed over "
            f"{plural(np.count_nonzero(trimmed), 'cell')}. Report the estimate with and without "
            "trimming, since a gap between them shows how much rests on those stayers.",
        )
