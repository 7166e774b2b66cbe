"""What might be wrong with a fit: failed cells, poor overlap, dominant weights, thin cells."""

from collections import Counter

import numpy as np

from etdid.engine import Array, ratio
from etdid.errors import Remark, listing, plural
from etdid.estimation.blocks import MOVERS, POOL, STAYERS
from etdid.estimation.diagnostics import balance_columns
from etdid.estimation.screening import NO_OVERLAP
from etdid.model.estimates import Estimates
from etdid.model.fit import Fit
from etdid.model.inestimable import TRY_WITHIN
from etdid.treatment.cell_options import why_no_pretrends
from etdid.wording.pitfalls import changing_movers, fit_pitfalls, lapsed_treatment, table_pitfalls

_DOMINANT_WEIGHT = 0.25
_IMBALANCE_AFTER, _IMBALANCE_UNWEIGHTED = 0.25, 1.5
MOSTLY = 0.5  # of a variance
_EFFECTIVE_FRACTION = 0.1
_THIN, _FEW_CLUSTERS, _FEW_STAYERS = 30, 10, 4


def failures(fit: Fit, cells: Array | None = None) -> str:
    """One sentence on the failed ones among the marked `cells`, by default all; or nothing."""
    cells = fit.study.has_movers if cells is None else cells
    failed = fit.failed & cells
    reasons = Counter(fit.effects.status[failed]).most_common()
    if not reasons:
        return ""
    counted = listing((f"{reason} ({count})" for reason, count in reasons), 2, "; ")
    advice = f" {TRY_WITHIN}" if any(text.startswith(NO_OVERLAP) for text, _ in reasons) else ""
    return (
        f"{failed.sum():,} of {plural(cells.sum(), 'cell')} could not be estimated: "
        f"{counted}. See the status column of tidy().{advice}"
    )


def refusals(estimates: Estimates) -> str:
    """One sentence on the rows that have an estimate and no interval, or nothing."""
    reasons = estimates.status[~estimates.ok & ~np.isnan(estimates.estimate) & ~estimates.is_forced]
    counted = (f"{reason} ({count})" for reason, count in Counter(reasons).items())
    return f"Some estimates have {listing(counted, 2, '; ')}." if len(reasons) else ""


def cautions(estimates: Estimates, average: Estimates) -> list[str]:
    """Every caution that applies to a table and its average, the most serious first."""
    fit, study, cells = estimates.fit, estimates.study, estimates.scope
    pitfalls = fit_pitfalls(fit, cells) + (table_pitfalls(estimates) or table_pitfalls(average))
    notes = [
        *map(str, pitfalls + lapsed_treatment(study)),
        failures(fit, cells),
        refusals(estimates),
        *_overlap(fit, cells),
        *_weights(fit, cells),
        *map(str, changing_movers(estimates)),
        *_inference(estimates),
    ]
    if forced := np.count_nonzero(estimates.is_forced):
        notes.append(
            f"Matching on past outcomes forces {plural(forced, 'pre-trend row')} to zero, and the "
            "tests leave them out."
        )
    dropped = [f"{name} ({plural(count, 'cell')})" for name, count in fit.redundant(cells).items()]
    if dropped:
        notes.append(f"Dropped where redundant: {listing(dropped)}.")
    if study.scheme.reverts and study.options.pretrends:
        notes.append(
            f"No pre-trend cells: {why_no_pretrends(study.scheme, study.options.cell_options)}"
        )
    return list(filter(None, notes))


def _where(fit: Fit, cells: Array) -> str:
    return listing(fit.study.terms(np.flatnonzero(cells)), 2, "; ")


def _overlap(fit: Fit, cells: Array) -> list[str]:
    if not fit.covariates(used_only=True):
        return []
    effects, shown = fit.effects, fit.effects.ok & cells
    names, columns = balance_columns(fit.study.sample, effects)
    modelled = np.isin(names, fit.models()[-1][0].names)
    gap = np.abs(np.nan_to_num(columns["after"][:, modelled])).max(axis=1, initial=0)
    if not fit.method.reweights:
        extrapolates = "movers and stayers differ so much that the regression extrapolates"
        signs = {extrapolates: shown & (gap > _IMBALANCE_UNWEIGHTED)}
    else:
        unweighted = fit.study.sample.moments.cluster_concentration[STAYERS]
        concentrated = unweighted < _EFFECTIVE_FRACTION * effects.odds_concentration
        signs = {
            "weighting leaves few effective stayers": shown & concentrated,
            "covariates are out of balance after weighting": shown & (gap > _IMBALANCE_AFTER),
        }
    found = {why: poor for why, poor in signs.items() if poor.any()}
    if not found:
        return []
    poor = np.logical_or.reduce(list(found.values()))
    where = _where(fit, poor)
    advice = f"See overlap() and balance().{_try_trimming(fit, poor)}"
    return [f"Poor overlap in {where}: {', or '.join(found)}. {advice}"]


def _try_trimming(fit: Fit, cells: Array) -> str:
    """Name trim= if these cells have a propensity model, and the user has not trimmed."""
    if not fit.effects.kept.propensity[cells].any() or fit.effects.nuisance.trim is not None:
        return ""
    return (
        " If a stayer's propensity is near 1, see whether the result survives trim=0.995, which "
        "R's did applies by default."
    )


def _weights(fit: Fit, cells: Array) -> list[str]:
    effects, moments = fit.effects, fit.study.sample.moments
    notes, shown = [], fit.effects.ok & cells
    # Among a handful of units a large share is only to be expected.
    largest = ratio(effects.stayers.largest, effects.stayers.odds)
    heavy = shown & (largest > np.maximum(_DOMINANT_WEIGHT, ratio(3, moments.units[STAYERS])))
    if heavy.any():
        advice = f"See overlap().{_try_trimming(fit, heavy)}"
        notes.append(
            f"A dominant weight in {_where(fit, heavy)}: one stayer carries up to "
            f"{largest[heavy].max():.0%} of the stayers' weight. {advice}"
        )
    concentration = moments.unit_concentration[MOVERS]
    heavy = shown & (concentration > np.maximum(_DOMINANT_WEIGHT, ratio(3, moments.units[MOVERS])))
    if heavy.any():
        notes.append(f"A dominant weight in {_where(fit, heavy)}: a few movers carry most of it.")
    return notes


def thin_rows(estimates: Estimates) -> list[Remark]:
    """Where an interval rests on very few movers or stayers. These get a note, and no warning."""
    sample, notes = estimates.study.sample, []
    word, error = sample.sampled, estimates.estimate_uncertainty()
    borrowed = error.unseen_share if error.borrowed_share is None else error.borrowed_share
    movers = error.effective_movers
    movers = estimates.support.mover_clusters if movers is None else movers.round()
    if borrowed is not None and (few := np.count_nonzero((movers <= 2) & (borrowed > 0))):
        notes.append(
            Remark(
                f"Where one or two mover {word}s carry a row, its interval is for the effect on "
                "them alone. It assumes that they are as noisy as their past suggests, or with no "
                "past, as stayers of their size.",
                f"That holds for {plural(few, 'row')}.",
            )
        )
    if borrowed is not None and (most := np.count_nonzero(borrowed > MOSTLY)):
        rows = "The standard error is" if len(borrowed) == 1 else "Some standard errors are"
        column = "; see borrowed_share in tidy()" if error.borrowed_share is not None else ""
        count = f"That is {most:,} of {plural(len(borrowed), 'row')}{column}. "
        notes.append(
            Remark(
                f"{rows} mostly borrowed from a model of the noise.",
                f"{count if len(borrowed) > 1 else ''}Check with permutation_test().",
            )
        )
    stayers = sample.moments.clusters[STAYERS, estimates.row_weights.used]
    if sample.headcount.clusters < _FEW_CLUSTERS or np.median(stayers) < _FEW_STAYERS:
        notes.append(
            Remark(
                f"The data hold too few {word}s for reliable intervals.",
                f"There are {sample.headcount.clusters:,}, and a typical cell has "
                f"{np.median(stayers):.0f} that stay, so intervals are wide and lean on the noise "
                "being alike in all periods.",
            )
        )
    return notes


def _inference(estimates: Estimates) -> list[str]:
    fit, notes = estimates.fit, list(map(str, thin_rows(estimates)))
    fewest = fit.study.sample.moments.clusters[:POOL, estimates.row_weights.used].min(initial=_THIN)
    if not fit.inference.allows_for_few_clusters and fewest < _THIN:
        word = fit.study.sample.sampled
        notes.append(
            f"Some cells have only {plural(fewest, word)} on one side, so these intervals "
            'may be too narrow. inference="adjusted" corrects for that.'
        )
    return notes
