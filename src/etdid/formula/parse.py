"""Split a formula into outcome, treatment and covariates."""

from etdid import limits
from etdid.errors import EtdidError
from etdid.formula.covariates import parse_covariates
from etdid.formula.expression import parse_expression
from etdid.formula.spec import Covariates, Expression, Spec
from etdid.formula.tokens import Token, Tokens, factor_end, source, split, tokenize
from etdid.formula.treatment import Rules, parse_treatment

_EXAMPLE = 'y ~ et(d, "event") | x1 + x2'


def parse(text: object, rules: Rules) -> Spec:
    """Read a formula that may name these rules."""
    if not isinstance(text, str) or not text.strip():
        given = repr(text) if isinstance(text, str) else type(text).__name__
        raise EtdidError(f"The formula must be text such as '{_EXAMPLE}', not {given}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise EtdidError(
            f"The formula has {len(text):,} characters and the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Shorten it: C(x) replaces a list of dummies."
        )
    tokens = tokenize(text)
    sides, tildes = split(tokens, "~")
    if len(tildes) != 1:
        place = tildes[1] if tildes else tokens[min(1, len(tokens) - 1)]
        raise place.error(f"A formula needs exactly one ~, as in {_EXAMPLE}.")
    outcomes = _outcomes(sides[0])
    outcome = _outcome(sides[0], tildes[0])
    parts, bars = split(sides[1], "|")
    if len(bars) > 2:
        raise bars[2].error(
            "Too many parts. Write y ~ et(...) | covariates | propensity covariates."
        )
    if not parts[0]:
        raise tildes[0].error(f"The treatment is missing after the ~. Write {_EXAMPLE}.")
    treatment = parse_treatment(parts[0], rules)
    for part, bar in zip(parts[1:], bars, strict=True):
        if not part:
            raise bar.error("Nothing follows this |. Remove it, or write 1 for no covariates.")
    models = [parse_covariates(part) for part in parts[1:]] or [Covariates()]
    right_side = source(sides[1])
    return Spec(text.strip(), outcome, treatment, models[0], models[-1], outcomes, right_side)


def _outcomes(tokens: Tokens) -> tuple[Expression, ...]:
    """The outcomes in c(y1, y2), or none if the left side is not such a list."""
    is_call = [token.text for token in tokens[:2]] == ["c", "("]
    if not is_call or any(token.depth == 0 for token in tokens[2:-1]):
        return ()
    parts, commas = split(tokens[2:-1], ",", 1)
    outcomes: list[Expression] = []
    for part, after in zip(parts, [*commas, tokens[-1]], strict=True):
        if not part:
            raise after.error("An outcome is missing here. Write c(y1, y2) ~ ...")
        outcomes.append(_outcome(part, after))
        if outcomes[-1] in outcomes[:-1]:
            raise part[0].error("This outcome is listed twice. Remove one.")
    return tuple(outcomes)


def _outcome(tokens: Tokens, tilde: Token) -> Expression:
    if not tokens:
        raise tilde.error(f"The outcome is missing before the ~. Write {_EXAMPLE}.")
    end = factor_end(tokens, 0)
    if end < len(tokens):
        raise tokens[end].error(
            f"The outcome must be one column or one call. For arithmetic write "
            f"I({source(tokens)[:60]}); for an unusual name use `backticks`."
        )
    return parse_expression(tokens)
