"""Fit each outcome of a formula in each subgroup, from one reading of the data."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from etdid.errors import EtdidError, warn
from etdid.estimation.models import METHODS
from etdid.formula.spec import Spec, each_outcome
from etdid.model.fit import Fit, fit_study
from etdid.model.options import Options
from etdid.model.reading import needed_columns, read_data
from etdid.model.study import prepare
from etdid.panel.source import Source, open_source
from etdid.panel.subgroups import Subgroup, split_by


def fit_each(
    spec: Spec, data: Any, options: Options, by: Hashable | None, caller: Mapping[str, Any]
) -> list[tuple[str, Fit]]:
    """Each fit after its title, as in "hours, black = 1". A fit that stands alone has none."""
    specs, source = each_outcome(spec), open_source(data)
    method, settings = METHODS[options.method], options.settings()
    by = None if by is None else source.column(by, "by=")
    if spec.outcomes or by is not None:
        names = needed_columns(specs, source, options, caller)
        source = source.narrowed(names if by is None else [*names, by])
    groups: list[tuple[Subgroup | None, Source]] = [(None, source)]
    if by is not None:
        unit, time = source.keys(options.unit, options.time)
        groups = list(split_by(source, by, None if options.repeats == "mean" else unit, time))
    fits, warned = [], set()
    for one in specs:
        for group, rows in groups:
            title = _title(one if spec.outcomes else None, group)
            with _errors_titled(title, group):
                read = read_data(one, rows, options, caller, group)
                for guess in read.loaded.guesses:
                    if guess not in warned:
                        warn(str(guess))
                        warned.add(guess)
                fits.append((title, fit_study(prepare(read, options), method, settings)))
    return fits


def _title(spec: Spec | None, group: Subgroup | None) -> str:
    return ", ".join(filter(None, [spec.outcome.label if spec else "", str(group or "")]))


@contextmanager
def _errors_titled(title: str, group: Subgroup | None) -> Iterator[None]:
    try:
        yield
    except EtdidError as error:
        if not title:
            raise
        remedy = " Or leave this subgroup out of the data." if group else ""
        raise EtdidError(f"For {title}: {error}{remedy}") from None
