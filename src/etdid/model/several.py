"""Fit each outcome of a formula in each subgroup, from one reading of the data."""

import hashlib
from collections.abc import Hashable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from etdid.errors import EtdidError
from etdid.estimation.models import METHODS
from etdid.estimation.propensity import Propensity
from etdid.formula.spec import Spec, each_outcome
from etdid.model.fit import Fit, fit_study
from etdid.model.options import Options
from etdid.model.study import Data, needed_columns, prepare, read_data
from etdid.panel.build import Panel
from etdid.panel.source import Source, open_source
from etdid.panel.subgroups import Subgroup, split_by
from etdid.panel.values import id_keys


def fit_each(
    spec: Spec, data: Any, options: Options, by: Hashable | None, caller: Mapping[str, Any]
) -> Iterator[tuple[str, Fit]]:
    """Each fit after its title, as in "hours, black = 1". A fit that stands alone has none."""
    specs, source, settings = each_outcome(spec), open_source(data), options.settings()
    by = None if by is None else source.column(by, "by=")
    if spec.outcomes or by is not None:
        names = [name for one in specs for name in needed_columns(one, source, options, caller)]
        source = source.narrowed(names if by is None else [*names, by])
    groups: list[tuple[Subgroup | None, Source]] = [(None, source)]
    if by is not None:
        unit = source.keys(options.unit, options.time)[0]
        groups = list(split_by(source, by, None if options.repeats == "mean" else unit))
    method, propensities = METHODS[options.method], dict[object, Propensity]()
    for one, (group, rows) in product(specs, groups):
        named = [one.outcome.label if spec.outcomes else "", str(group or "")]
        title = ", ".join(filter(None, named))
        try:
            read = read_data(one, rows, options, caller, group)
            sample = group, (_observed(read) if spec.outcomes else ())
            study = prepare(read, options)
            del read  # The study has its own copy, so the panel need not outlive this step.
            fit = fit_study(study, method, settings, propensities.get(sample))
        except EtdidError as error:
            if not title:
                raise
            remedy = " Or leave this subgroup out of the data." if group else ""
            raise EtdidError(f"For {title}: {error}{remedy}") from None
        propensities[sample] = fit.effects.propensity
        yield title, fit


def _observed(read: Data) -> tuple[bytes, ...]:
    """A digest of which outcomes are seen. The propensity fits depend on no more of them."""
    return tuple(read.loaded.panels.collect(_digest))


def _digest(panel: Panel) -> bytes:
    seen = np.packbits(np.isnan(panel.outcome))
    return hashlib.sha256(id_keys(panel.units).tobytes() + seen.tobytes()).digest()
