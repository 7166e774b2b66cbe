"""Turn the et(...) call into a Rule, once the columns and the caller's names are known."""

from collections.abc import Mapping
from typing import Any

from etdid.errors import EtdidError, suggestion
from etdid.formula.spec import Expression, Treatment
from etdid.formula.treatment import DEFAULT_RULE
from etdid.panel.binding import bind_constant, lookup
from etdid.panel.evaluate import evaluate
from etdid.panel.source import Source
from etdid.treatment.custom import Custom
from etdid.treatment.rule import Rule
from etdid.treatment.rules import RULES


def resolve_rule(
    treatment: Treatment, source: Source, caller: Mapping[str, Any]
) -> tuple[Rule, tuple[Expression, ...]]:
    """The rule and the treatments. A last bare name that is no column is the user's function."""

    def options(rule: type[Rule]) -> dict[str, Any]:
        return {
            name: rule.accepts[name](evaluate(bind_constant(expression, caller), None, {}))
            for name, expression in treatment.options
        }

    *others, last = treatment.variables
    if treatment.rule or not others or not last.is_column or source.find(last.label) is not None:
        rule = RULES[treatment.rule or DEFAULT_RULE]
        return rule(**options(rule)), treatment.variables
    meaning = lookup(last.label, caller)
    if callable(meaning):
        named = {"function": meaning, "called": last.label, "by_parts": source.is_dask}
        return Custom(**named | options(Custom)), tuple(others)
    if isinstance(meaning, str) and meaning in RULES:
        rule = RULES[meaning]
        if rule.takes_several or len(others) == 1:
            return rule(**options(rule)), tuple(others)
    advice = (
        "Quote a built-in rule, as in"
        if last.label in RULES
        else "Define it, or use a rule such as"
    )
    example = last.label if last.label in RULES else "event"
    raise EtdidError(
        f"{last.label!r} in et(...) is neither a column nor a function."
        f"{suggestion(last.label, source.names)} {advice} "
        f'et({others[0].text}, "{example}").'
    )
