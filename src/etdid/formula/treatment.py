"""Parse the et(...) call."""

import ast
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from etdid.errors import EtdidError, suggestion
from etdid.formula.expression import parse_expression
from etdid.formula.spec import Expression, Treatment
from etdid.formula.tokens import Token, Tokens, source, split

DEFAULT_RULE = "event"

Check = Callable[[object], object]  # Returns an option's value in standard form, or refuses it.


class RuleSyntax(Protocol):
    """What the parser must know of a rule."""

    @property
    def accepts(self) -> Mapping[str, Check]:
        """Its options."""

    @property
    def takes_several(self) -> bool:
        """Whether it can read more than one treatment."""


Rules = Mapping[str, RuleSyntax]


def parse_treatment(tokens: Tokens, rules: Rules) -> Treatment:
    """Read `et(treatments..., rule, options...)`.

    Without a quoted rule, whether the last bare name is a column, a rule or the user's function is
    settled later, when the data and the caller's names are known.
    """
    _check_shape(tokens)
    variables: list[Expression] = []
    options: dict[str, Expression] = {}
    rule: str | None = None
    arguments, commas = split(tokens[2:-1], ",", depth=1)
    for argument, before in zip(arguments, [tokens[1], *commas], strict=True):
        if not argument:
            raise before.error('An argument is missing here. Write et(treatment, "event").')
        if len(argument) > 1 and argument[1].text == "=":
            _add_option(argument, options, rules)
        elif rule is not None or options:
            raise argument[0].error("Out of order. Write et(treatments, rule, options).")
        elif len(argument) == 1 and argument[0].kind == "string":
            rule = _rule(argument[0], bool(variables), rules)
        else:
            variables.append(parse_expression(argument))
    if not variables:
        raise tokens[0].error('et() needs a treatment, as in et(d, "event").')
    may_name_a_rule = rule is None and len(variables) > 1 and variables[-1].is_column
    if not may_name_a_rule:
        _check_parts(tokens, variables, rule or DEFAULT_RULE, options, rules)
    return Treatment(source(tokens), tuple(variables), rule, tuple(sorted(options.items())))


def _check_shape(tokens: Tokens) -> None:
    if [token.text for token in tokens[:2]] != ["et", "("]:
        raise tokens[0].error(
            'The treatment goes in et(...), right after the ~, as in y ~ et(d, "event") | x.'
        )
    close = next(i for i in range(2, len(tokens)) if tokens[i].depth == 0)
    if close + 1 < len(tokens):
        raise tokens[close + 1].error(
            "et(...) stands alone and cannot be added to or interacted with anything. "
            "Covariates go after a |, as in y ~ et(d) | x."
        )


def _rule(token: Token, has_treatment: bool, rules: Rules) -> str:
    name = token.text[1:-1]
    if not has_treatment:
        raise token.error('The treatment comes first, without quotes: et(d, "event").')
    if name not in rules:
        raise token.error(
            f"Unknown rule {name!r}.{suggestion(name, rules)} Use one of "
            f"{', '.join(map(repr, rules))}, or your own function's name without quotes."
        )
    return name


def _add_option(argument: Tokens, options: dict[str, Expression], rules: Rules) -> None:
    key = argument[0]
    checks = {name: check for rule in rules.values() for name, check in rule.accepts.items()}
    if key.text not in checks:
        raise key.error(
            f"et() has no option {key.text!r}.{suggestion(key.text, checks)} "
            f"Its options are {', '.join(checks)}; to compare, write ==."
        )
    if key.text in options or len(argument) < 3:
        raise key.error(f"Give {key.text} one value, once.")
    options[key.text] = value = parse_expression(argument[2:])
    if not value.names:
        try:
            checks[key.text](ast.literal_eval(value.code))
        except EtdidError as error:
            raise argument[2].error(str(error)) from None
        except (ValueError, TypeError):
            pass  # Arithmetic: it is checked once it has been evaluated.


def _check_parts(
    tokens: Tokens, variables: list[Expression], rule: str, options: Iterable[str], rules: Rules
) -> None:
    for option in options:
        if option not in rules[rule].accepts:
            place = next(token for token in reversed(tokens) if token.text == option)
            raise place.error(misplaced(option, rules))
    if len(variables) > 1 and not rules[rule].takes_several:
        raise tokens[0].error(takes_one(rule))


def misplaced(option: str, rules: Rules) -> str:
    """The message for an option of another rule."""
    owners = " or ".join(f'"{name}"' for name in rules if option in rules[name].accepts)
    return f"{option} applies only to the rule {owners}. Remove it."


def takes_one(rule: str) -> str:
    """The message for several treatments under a rule that reads one."""
    return (
        f'"{rule}" takes one treatment. Combine them, as in et(d1 + 2*d2, "{rule}"), '
        "or write your own rule."
    )
