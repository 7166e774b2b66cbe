"""The work behind a comparison, which shows several tables of estimates side by side.

A comparison is a tuple of `ComparisonColumn`s. This module has, in order:

- the columns, and their conversion to printable columns and to one tidy table;
- `compare_methods`, which makes a column for each of OR, IPW and DR;
- `column_differences`, which tests the differences between columns, row by row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
import pandas as pd

from etdid.aggregation.groupings import AVERAGE
from etdid.aggregation.selection import AggregateOptions
from etdid.engine import Array
from etdid.errors import EtdidError, check_choice, warn
from etdid.estimation.models import METHODS
from etdid.estimation.twfe import two_way_fixed_effects
from etdid.inference.bands import pointwise_columns
from etdid.inference.differences import ComparedTable, difference_errors
from etdid.inference.hypothesis_tests import p_in_words
from etdid.model.estimates import Estimates, average, for_other_fit, make_table
from etdid.model.fit import Fit
from etdid.report.exhibit import Exhibit, Line, TableColumn
from etdid.report.style import Patterns, as_list
from etdid.results.summaries import overview
from etdid.wording.cautions import failed_cells_message
from etdid.wording.labels import make_exhibit
from etdid.wording.pitfalls import aggregate_pitfalls, fit_pitfalls

# The most estimates that a comparison's short summary lists. At two lines each, they leave room for
# the header, the footer and the notes within the summary's 70 lines.
MOST_SUMMARY_ROWS = 17

# The columns of a tidy table that follow `status`, and that only some results have.
_OPTIONAL_TIDY_COLUMNS = ("n_unmatched", "lost_share", "effective_movers", "borrowed_share")

# Estimators that coincide, as the three methods do without covariates, still differ by rounding
# error or by the tolerance of the propensity model. A difference counts as zero if it and its
# standard error are both below this share of the first estimate's standard error.
_NEGLIGIBLE_SHARE = 1e-6

# The name of the two-way fixed effects column.
_TWFE = "TWFE"


@dataclass(frozen=True)
class ComparisonColumn:
    """One column of a comparison.

    Attributes
    ----------
    name
        The column's key in `comparison[name]`, and its `model` in the tidy table.
    main
        The estimates that the column shows.
    averages
        Further tables that are shown beneath, usually average effects. `main` may be among them,
        and is then shown once, in that place.
    title
        A subgroup's header in printed tables, such as "black = 1". If None, the header is `name`.
    """

    name: str
    main: Estimates
    averages: tuple[Estimates, ...] = ()
    title: str | None = None


@dataclass(frozen=True)
class MethodComparison:
    """What a comparison of OR, IPW and DR holds besides its three columns.

    Attributes
    ----------
    source
        The table that was estimated again under each method.
    average_names
        The averages beneath each column: any of "overall", "pooled" and "average".
    differences
        A row for each pair of methods, with the difference between their overall effects.
    notes
        Sentences for the notes of printed tables.
    twfe
        The two-way fixed effects column, if it was asked for.
    """

    source: Estimates
    average_names: tuple[str, ...]
    differences: pd.DataFrame
    notes: tuple[str, ...]
    twfe: TableColumn | None


def outcome_or_subgroup_column(estimates: Estimates, several_outcomes: bool) -> ComparisonColumn:
    """Return the column for one of the fits that by= or c(y1, y2) makes.

    Its name is the outcome, the subgroup's value, or both, as in "hours, 1". Its title leaves out
    the outcome, which a printed table has in a header row of its own.
    """
    outcome = estimates.study.spec.outcome.label
    subgroup = estimates.study.variables.subgroup
    if subgroup is None:
        return ComparisonColumn(outcome, estimates)
    name = f"{outcome}, {subgroup.value}" if several_outcomes else subgroup.value
    return ComparisonColumn(name, estimates, title=str(subgroup))


def shortened_column(column: ComparisonColumn) -> ComparisonColumn:
    """Return the column as a short summary shows it.

    A long table of cells gives way to an aggregate, such as the event study, above the average
    effect. A fit on Dask keeps its cells, since aggregating needs a client that may have closed.
    """
    main = column.main
    is_long_table_of_cells = main.by is None and len(main.shown) > MOST_SUMMARY_ROWS
    if not is_long_table_of_cells or main.study.on_dask:
        return column
    with main.fit.using_threads():
        short_table, average_effect = overview(main)
    if column.averages or average_effect is None:
        return replace(column, main=short_table)
    return replace(column, main=short_table, averages=(average_effect,))


def printable_columns(
    columns: Sequence[ComparisonColumn], methods: MethodComparison | None
) -> list[TableColumn]:
    """Return the columns with their labels, footers and notes, and then any TWFE column."""
    printable = []
    for column in columns:
        # The footer does not repeat what the column's header says.
        if methods:
            said_in_header = "Method"
        elif column.title:
            said_in_header = "Sample"
        else:
            said_in_header = None
        exhibits = {table: make_exhibit(table, column.main) for table in column.averages}
        main = make_exhibit(column.main)
        footer = {label: text for label, text in main.footer.items() if label != said_in_header}
        exhibits[column.main] = replace(main, footer=footer)
        averages = tuple(exhibits[table] for table in column.averages)
        printable.append(TableColumn(column.title or column.name, exhibits[column.main], averages))
    if methods and methods.twfe:
        printable.append(methods.twfe)
    return printable


def stack_tidy_tables(
    columns: Sequence[ComparisonColumn], printable: Sequence[TableColumn]
) -> pd.DataFrame:
    """Return the columns' tidy tables one under another, with each column's name in `model`.

    `printable` has the same columns with their labels, and may end with a TWFE column. The
    result has `model` first, then whatever identifies a row, and then the numbers.
    """
    names = [*(column.name for column in columns), _TWFE]
    frames = [
        exhibit.frame.assign(model=name)
        for name, column in zip(names, printable, strict=False)
        for exhibit in column.exhibits
    ]
    stacked = pd.concat(frames, ignore_index=True)
    numbers = list(frames[0].loc[:, "estimate":"status"].columns)
    numbers += [name for name in _OPTIONAL_TIDY_COLUMNS if name in stacked]
    row_labels = [name for name in stacked.columns if name not in ("model", *numbers)]
    return stacked[["model", *row_labels, *numbers]]


def compare_methods(
    estimates: Estimates, twfe: bool, averages: Patterns
) -> tuple[tuple[ComparisonColumn, ...], MethodComparison]:
    """Estimate a table under OR, IPW and DR, and return the three columns and what goes with them.

    `averages` names the average effects to show beneath each column, or is "auto". With `twfe`,
    the two-way fixed effects regression is run too.
    """
    average_names = _average_names(estimates, averages)
    fits = _fit_every_method(estimates.fit)
    # Averages are comparable only if they are over the same cells.
    estimated_by_all = np.all([fit.effects.ok for fit in fits], axis=0)
    # The averages beneath a balanced event study use every cohort.
    average_options = estimates.selection
    if estimates.by == "event_time":
        average_options = replace(average_options, balanced=None)

    columns, overall_effects = [], []
    for fit in fits:
        common_fit = fit.restricted(estimated_by_all, "failed under another method")
        main = for_other_fit(estimates, fit if estimates.by is None else common_fit)
        tables = {
            name: _average_table(name, main, common_fit, average_options)
            for name in dict.fromkeys([*average_names, "overall"])
        }
        beneath = tuple(tables[name] for name in average_names)
        columns.append(ComparisonColumn(fit.method.name, main, beneath))
        overall_effects.append(tables["overall"])
    for pitfall in aggregate_pitfalls(overall_effects[0]):
        warn(str(pitfall))

    differences = _overall_differences(overall_effects)
    notes = []
    if "overall" in (*average_names, estimates.by):
        notes.append(_differences_in_words(differences))
    if average_options != estimates.selection and set(average_names) - {AVERAGE}:
        notes.append("The overall and pooled effects use every cohort.")
    twfe_column = None
    if twfe:
        notes.append("TWFE is a different estimand, on all units.")
        twfe_column = _twfe_column(estimates.fit, template=make_exhibit(overall_effects[0]))
    return tuple(columns), MethodComparison(
        source=estimates,
        average_names=tuple(average_names),
        differences=differences,
        notes=tuple(notes),
        twfe=twfe_column,
    )


def _average_names(estimates: Estimates, averages: Patterns) -> list[str]:
    """Return the distinct names of the averages that were asked for, or the default for "auto"."""
    if isinstance(averages, str) and averages == "auto":
        return ["pooled", "overall"] if estimates.study.rule.has_event_time else ["overall"]
    for name in as_list(averages):
        check_choice("average", name, ("overall", "pooled", AVERAGE))
    return list(dict.fromkeys(as_list(averages)))


def _average_table(name: str, main: Estimates, fit: Fit, options: AggregateOptions) -> Estimates:
    """Return the average of this name that goes beneath `main`.

    "average" is the mean of the rows of `main`. "overall" and "pooled" are aggregates of `fit`.
    """
    if name == main.by:
        return main
    if name == AVERAGE:
        return average(main, None)
    return make_table(fit, name, options)


def _fit_every_method(original: Fit) -> list[Fit]:
    """Return the OR, IPW and DR fits of one study, and warn of problems that the original lacks."""
    fits = []
    for name, method in METHODS.items():
        try:
            fits.append(original if method == original.method else original.with_method(method))
        except EtdidError as error:
            raise EtdidError(f"With method={name!r}: {error}") from None
    new_failures = [
        f"{fit.method.name}: {failed_cells_message(fit)}"
        for fit in fits
        if (original.effects.ok & fit.failed).any()
    ]
    if new_failures:
        warn(" ".join(new_failures))
    already_warned = fit_pitfalls(original)
    for pitfall in dict.fromkeys(pitfall for fit in fits for pitfall in fit_pitfalls(fit)):
        if pitfall not in already_warned:
            warn(str(pitfall))
    return fits


def _overall_differences(overall_effects: Sequence[Estimates]) -> pd.DataFrame:
    """Return a row for each pair of methods, such as "OR - IPW", given each one's overall effect.

    If either effect has no standard error, the row has only an estimate.
    """
    only_row = np.zeros(1, dtype=int)
    unknown = np.full(1, np.nan)
    frames = []
    for first, second in combinations(overall_effects, 2):
        if first.ok.all() and second.ok.all():
            numbers = _row_differences(first, second, only_row, only_row)
        else:
            difference = first.estimate - second.estimate
            numbers = pointwise_columns(difference, unknown, unknown, first.options.level)
        term = f"{first.fit.method.name} - {second.fit.method.name}"
        frames.append(pd.DataFrame({"term": term, **numbers}))
    return pd.concat(frames, ignore_index=True)


def _differences_in_words(differences: pd.DataFrame) -> str:
    """Return the table note that says whether the methods' overall effects differ."""
    if not differences["estimate"].any():
        return "The three methods coincide here."
    in_words = p_in_words(differences["p_value"].min())  # "p = 0.123" or "p < 0.001"
    smallest = in_words.removeprefix("p ").lstrip("= ")
    return f"Smallest p-value for equal overall effects: {smallest}."


def _twfe_column(fit: Fit, template: Exhibit) -> TableColumn:
    """Run the two-way fixed effects regression, and return a column with a row for each treatment.

    `template` is a table of the same fit. It lends the outcome's name, the variables' labels and
    the confidence level.
    """
    study = fit.study
    if study.on_dask:
        raise EtdidError(
            "twfe=True would collect the whole Dask panel in this process. Leave it out, or fit "
            "on a pandas frame."
        )
    regression = two_way_fixed_effects(study.sample)
    treatments = study.variables.treatments
    terms = [f"TWFE({treatment})" for treatment in treatments]
    df = np.full(len(treatments), regression.n_clusters - 1.0)
    numbers = pointwise_columns(regression.estimate, regression.std_error, df, study.options.level)
    # Each coefficient is tested on its own, so its band is its pointwise interval.
    frame = pd.DataFrame(numbers).assign(
        term=terms,
        p_uniform=numbers["p_value"],
        band_low=numbers["conf_low"],
        band_high=numbers["conf_high"],
        status="ok",
    )
    heading = "Two-way fixed effects"
    lines = tuple(
        Line(term, treatment, heading, "", "post", treatment, float(position))
        for position, (term, treatment) in enumerate(zip(terms, treatments, strict=True))
    )
    footer = {"Units": f"{regression.n_units:,}", "Covariates": "No", "Inference": "Clustered"}
    if study.sample.clustered:
        footer["Clusters"] = f"{regression.n_clusters:,}"
    exhibit = replace(
        template,
        frame=frame,
        lines=lines,
        by="twfe",
        heading=heading,
        treatments=(),
        rule="",
        covariates=(),
        pretrends="",
        footer=footer,
        remarks=(),
    )
    return TableColumn(_TWFE, exhibit)


def column_differences(columns: Sequence[ComparisonColumn]) -> pd.DataFrame:
    """Return a row for each pair of columns and each term that both have estimated.

    `model` names the pair, as in "A - B". The other columns are `term` and the pointwise numbers.
    """
    tables_by_name = {
        column.name: list(dict.fromkeys([column.main, *column.averages])) for column in columns
    }
    every_table = [table for tables in tables_by_name.values() for table in tables]
    if len({table.study.variables.sampled_by for table in every_table}) > 1:
        raise EtdidError(
            "Differences need results whose scores belong to the same units or clusters. Refit "
            "them with the same unit= and cluster=."
        )
    frames = []
    for first_name, second_name in combinations(tables_by_name, 2):
        for first, second in product(tables_by_name[first_name], tables_by_name[second_name]):
            first_terms = pd.Index(first.terms)[first.ok]
            second_terms = pd.Index(second.terms)[second.ok]
            common = first_terms.intersection(second_terms, sort=False)
            if len(common):
                numbers = _row_differences(
                    first, second, first_terms.get_indexer(common), second_terms.get_indexer(common)
                )
                pair = f"{first_name} - {second_name}"
                frames.append(pd.DataFrame({"model": pair, "term": common, **numbers}))
    if not frames:
        raise EtdidError(
            "No two columns have an estimate of the same term. Compare like aggregates, as in "
            'comparison.aggregate("pooled").differences(), or use fit.compare_methods().'
        )
    return pd.concat(frames, ignore_index=True)


def _row_differences(
    first: Estimates, second: Estimates, first_positions: Array, second_positions: Array
) -> dict[str, Array]:
    """Return the pointwise columns of a tidy table, for rows of `first` less rows of `second`.

    The positions, each of shape (differences,), count only a table's rows whose status is "ok".
    """
    # Estimates and errors are stored for every row, including those that a table does not show.
    first_rows = first.shown[first.ok][first_positions]
    second_rows = second.shown[second.ok][second_positions]
    first_error = first.estimate_full_uncertainty()
    second_error = second.estimate_full_uncertainty()
    with first.fit.using_threads():
        std_error, df = difference_errors(
            ComparedTable(first.fit.inference, first.fitted_rows, first_error),
            ComparedTable(second.fit.inference, second.fitted_rows, second_error),
            np.array([first_rows, second_rows]),
        )
    difference = first.row_weights.estimate[first_rows] - second.row_weights.estimate[second_rows]

    tolerance = _NEGLIGIBLE_SHARE * first_error.std_error[first_rows] + first.round_off[first_rows]
    coincide = np.maximum(std_error, np.abs(difference)) <= tolerance
    difference = np.where(coincide, 0.0, difference)
    std_error = np.where(coincide, 0.0, std_error)
    df = np.where(coincide, np.inf, df)
    return pointwise_columns(difference, std_error, df, first.options.level)
