"""Turn the et(...) call into a Rule, once the columns and the caller's names are known."""

from collections.abc import Mapping
from typing import Any

from etdid.data.binding import bind_constant, lookup
from etdid.data.evaluate import evaluate
from etdid.data.frames import Source
from etdid.errors import EtdidError, suggestion
from etdid.formula.spec import Expression, Treatment
from etdid.formula.treatment import RULES, check_option
from etdid.treatment.custom import Function
from etdid.treatment.rules import Rule


def resolve_rule(
    treatment: Treatment, source: Source, caller: Mapping[str, Any]
) -> tuple[Rule, Function | None, tuple[Expression, ...]]:
    """The rule and the treatments. A last bare name that is no column is the user's function."""
    values = {
        name: check_option(name, evaluate(bind_constant(expression, caller), None, {}))
        for name in ("cap", "bins", "anticipation")
        if (expression := getattr(treatment, name)) is not None
    }
    *others, last = treatment.variables
    if treatment.rule or not others or not last.is_column or source.find(last.label) is not None:
        return Rule(treatment.rule or "event", **values), None, treatment.variables
    meaning = lookup(last.label, caller)
    if callable(meaning):
        return Rule(last.label, is_custom=True, **values), meaning, tuple(others)
    if isinstance(meaning, str) and meaning in RULES and (meaning != "dose" or len(others) == 1):
        return Rule(meaning, **values), None, tuple(others)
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
