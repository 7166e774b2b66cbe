"""Right numbers that invite a wrong reading. Each is warned of, and noted in exported tables."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from etdid.errors import listing, plural
from etdid.estimation.grid import MOVERS
from etdid.fitting import Estimates, Fit
from etdid.narrative import covariate_names
from etdid.report.table import share_in_words
from etdid.study import Study

# A dose looks continuous if it has this many values, and they have few movers or are fractions.
_MANY_DOSES, _FEW_MOVERS, _MANY_FRACTIONS = 8, 3, 25


@dataclass(frozen=True)
class Pitfall:
    """A short `note` for tables, and what the warning and the summary add to it."""

    note: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.note} {self.remedy}"


def fit_pitfalls(fit: Fit) -> list[Pitfall]:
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
    ]


def lost_movers(estimates: Estimates) -> list[Pitfall]:
    """Failed cells leave an average to the movers of the others."""
    frame = estimates.frame
    if "lost_share" not in frame:
        return []
    lost = frame[frame["lost_share"] > 0]
    # Rows that still show a number mislead the most.
    lost = lost.assign(blank=lost["estimate"].isna())
    lost = lost.sort_values(["blank", "lost_share"], ascending=[True, False], kind="stable")
    shares = (f"{share_in_words(row.lost_share)} in {row.term}" for row in lost.itertuples())
    return [
        Pitfall(
            f"Movers lost to failed cells: {listing(shares, 4)}.",
            "An average describes only the movers that it has left; see lost_share in tidy(). "
            "Bring the cells back with fewer covariates or coarser categories, or leave out the "
            "periods that have too few stayers.",
        )
    ]


def _mixed_signs(study: Study) -> Iterator[Pitfall]:
    both = np.flatnonzero((study.tally["positive"] > 0) & (study.tally["negative"] > 0))
    kind = study.scheme.rule.kind
    if len(both) and kind != "custom":
        name = study.treatments[both[0]]
        where = "Averages pool" if kind == "dose" else "The rule pools"
        yield Pitfall(
            f"{where} positive and negative values of {name}, so rises and falls may cancel.",
            'The rule "switch" keeps them apart.',
        )


def _continuous_dose(study: Study) -> Iterator[Pitfall]:
    rule, doses = study.scheme.rule, study.scheme.levels
    if rule.kind != "dose" or rule.bins is not None or len(doses) < _MANY_DOSES:
        return
    thin = np.median(study.sample.moments.units[MOVERS, study.has_movers]) < _FEW_MOVERS
    if thin or np.count_nonzero(doses % 1) >= _MANY_FRACTIONS:
        yield Pitfall(
            f"The dose looks continuous, and each of its {len(doses):,} values has its own cells.",
            'Group them with bins=, as in et(d, "dose", bins=[0, 1, 5]).',
        )


def _blended_anticipation(study: Study) -> Iterator[Pitfall]:
    rule = study.scheme.rule
    if rule.anticipation and rule.kind != "event":
        yield Pitfall(
            "This rule cannot separate anticipation from treatment: estimates include movers up "
            f"to {plural(rule.anticipation, 'period')} before they are treated.",
            'The rule "event" averages only from the real first treatment.',
        )


def _early_base(study: Study) -> Iterator[Pitfall]:
    scheme, grid = study.scheme, study.sample.grid
    if scheme.rule.kind != "event":
        return
    usual = scheme.observed_by(grid.e - 2 - scheme.rule.anticipation)
    if (grid.s < usual)[study.has_movers & ~study.is_pre].any():
        yield Pitfall(
            "Effects include any drift between the base period and adoption.",
            "Pre-trend rows for those periods measure it. To leave it out, compare each cohort "
            "with its last untreated period, as is the default without base= or cells=.",
        )


def _identifiers(fit: Fit) -> Iterator[Pitfall]:
    categories = {
        term.label for terms in fit.study.sample.terms for term in terms if term.reference
    }
    for name, role in fit.study.identifiers.items():
        if role != "cluster":
            yield Pitfall(
                f"{name} enters as a covariate, and not as a fixed effect.",
                "Covariates follow the |, and unit and period effects are always differenced "
                f"out. Remove {name} from the formula.",
            )
        elif name not in categories:
            yield Pitfall(
                f"The cluster id {name} enters as a number.", f"For categories, write C({name})."
            )


def _dropped_covariates(fit: Fit) -> Iterator[Pitfall]:
    """A redundant column is harmless, unless the user counts on it to adjust for something."""
    study, used = fit.study, fit.effects.used_terms
    dropped = [
        name
        for name in covariate_names(study, fit.method)
        if name not in (*used, *study.identifiers) and (not used or name in study.varying)
    ]
    if dropped:
        yield Pitfall(
            f"Not adjusted for {listing(dropped)}: constant or redundant in every cell.",
            "Covariates come from each unit's first row. Use ones that differ between units there.",
        )


def _trimming(fit: Fit) -> Iterator[Pitfall]:
    effects = fit.effects
    trimmed = effects.trimmed[effects.ok]
    if trimmed.any():
        harm = "biases IPW" if fit.method == "ipw" else "leaves DR resting on its outcome model"
        yield Pitfall(
            f"Trimming at a propensity of {effects.steps.trim:g} drops stayers and keeps their "
            f"movers, which {harm}.",
            f"It left out {plural(trimmed.sum(), 'stayer')}, summed over "
            f"{plural(np.count_nonzero(trimmed), 'cell')}. Remove trim=, or limit the data to "
            "covariate values that movers and stayers share.",
        )
