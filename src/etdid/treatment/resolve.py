"""Turn the et(...) call into a Rule, once the columns and the caller's names are known."""

from collections.abc import Mapping
from typing import Any

from etdid.errors import EtdidError, suggestion
from etdid.formula.spec import Expression, Treatment
from etdid.formula.treatment import DEFAULT_RULE, misplaced, takes_one
from etdid.panel.binding import bind_constant, lookup
from etdid.panel.evaluate import evaluate
from etdid.panel.source import Source
from etdid.treatment.custom import Custom
from etdid.treatment.rule import Rule
from etdid.treatment.rules import RULES

# In an option, as in direction=up, these words need no quotes.
_WORDS = {"up": "up", "down": "down", "both": "both"}


def resolve_rule(
    treatment: Treatment, source: Source, caller: Mapping[str, Any]
) -> tuple[Rule, tuple[Expression, ...]]:
    """The rule and the treatments. A last bare name that is no column names the rule."""
    *others, last = variables = treatment.variables
    fields: dict[str, Any] = {}
    if treatment.rule or not others or not last.is_column or source.find(last.label) is not None:
        rule = RULES[treatment.rule or DEFAULT_RULE]
    elif callable(function := lookup(last.label, caller)):
        rule, variables = Custom, tuple(others)
        fields = {"function": function, "called": last.label, "by_parts": source.is_dask}
    else:
        rule, variables = _named(last.label, others[0], source, caller), tuple(others)
    if len(variables) > 1 and not rule.takes_several:
        raise EtdidError(takes_one(rule.name))
    for name, expression in treatment.options:
        if name not in rule.accepts:
            raise EtdidError(misplaced(name, RULES))
        value = evaluate(bind_constant(expression, {**_WORDS, **caller}), None, {})
        fields[name] = rule.accepts[name](value)
    return rule(**fields), variables


def _named(word: str, first: Expression, source: Source, caller: Mapping[str, Any]) -> type[Rule]:
    """The rule that a variable of the caller's holds, or else the one with this name."""
    for name in (lookup(word, caller), word):
        if isinstance(name, str) and name in RULES:
            return RULES[name]
    raise EtdidError(
        f"{word!r} in et(...) is neither a column, a rule nor a function."
        f"{suggestion(word, [*source.names, *RULES])} Define it, or use a rule such as "
        f'et({first.text}, "event").'
    )
