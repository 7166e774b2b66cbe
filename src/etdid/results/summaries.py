"""A result's summary, which leads with the answer."""

from etdid.inference.hypothesis_tests import p_in_words
from etdid.model.estimates import Estimates, headline_average, make_table
from etdid.report.style import Style
from etdid.report.tables.layout import summary_table
from etdid.report.tables.summary import Summary, make_summary
from etdid.report.tables.table import fixed, percent
from etdid.results.hypotheses import pretrend_test
from etdid.wording.averages import averaging
from etdid.wording.cautions import MOSTLY, cautions
from etdid.wording.facts import data_notes, fit_facts, pretrends_in_words
from etdid.wording.labels import make_exhibit

_MOST_ROWS = 14


def overview(estimates: Estimates) -> tuple[Estimates, Estimates | None]:
    """The table that best shows a result, and its average effect if it has one."""
    study, shown = estimates.study, estimates
    treated = ~study.cells.is_pre & ~study.scheme.is_anticipation(study.cells)
    has_effects = (estimates.row_weights.used & treated).any()
    if estimates.by is None and study.rule.has_event_time:
        shown = make_table(estimates.fit, "event_time")
    elif estimates.by is None and len(estimates.shown) > _MOST_ROWS and has_effects:
        by = "intensity" if len(study.scheme.intensities) > 1 else "time"
        shown = make_table(estimates.fit, by)
    if not has_effects or estimates.parent or not (estimates.ok & ~estimates.is_pre).any():
        return shown, None
    return shown, headline_average(estimates)


def summarise(
    estimates: Estimates, shown: Estimates, average: Estimates | None, full: bool
) -> Summary:
    """See `Result.summary`. The other two tables are those of `overview`."""
    exhibit, lead = make_exhibit(shown), []
    if average is not None:
        lead.append(_effect(average))
    # Pooling cohorts by event time gives a test with far more power than that of the cells.
    tested = shown if (shown.is_pre & shown.ok).any() else estimates
    if (tested.is_pre & tested.ok).any():
        test = pretrend_test(tested, "sup-t", None)
        rows = "event-study rows" if tested.by == "event_time" else "rows"
        text = f"{p_in_words(test.pval)} (sup-t test of {test.df:,} {rows}"
        lead.append(("Pre-trends", f"{text}; {pretrends_in_words(tested)})"))
    tables = [summary_table(exhibit, None if full else _MOST_ROWS)]
    if full and shown is not estimates:
        tables.append(summary_table(make_exhibit(estimates), None))
    facts = fit_facts(estimates)
    if shown.by is not None:
        facts.append(("Aggregate", f"{shown.by}. {averaging(shown)}"))
    notes = cautions(shown, average or shown) + data_notes(
        estimates.study, shown.selection.calendar
    )
    outcome = exhibit.outcome_label
    title = f"Average treatment effects for movers: {outcome}"
    return make_summary(title, lead, tables, notes, full, facts)


def _effect(average: Estimates) -> tuple[str, str]:
    exhibit = make_exhibit(average)
    row, line, digits = exhibit.frame.iloc[0], exhibit.lines[0], Style().decimals([exhibit])
    low, high = (fixed(row[end], digits) for end in ("conf_low", "conf_high"))
    text = f"{fixed(row['estimate'], digits)}, {percent(exhibit.level)} interval [{low}, {high}]"
    if row.get("borrowed_share", 0) > MOSTLY:
        text += ", with an error that is mostly borrowed"
    if row["status"] != "ok":
        text = f"{fixed(row['estimate'], digits)}, {row['status']}"
    if line.label == line.x or not line.label.startswith(line.x):
        return "Effect", text
    return line.x, text + line.label.removeprefix(line.x)
