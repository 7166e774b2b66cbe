import dataclasses
import doctest

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import etdid.formula.spec
from etdid import EtdidError, Spec, parse_formula

WORDS = [
    "y",
    "x",
    "d",
    "et(",
    "et(d)",
    '"once"',
    "`a b`",
    "I(",
    "lag(",
    "C(",
    "np.log(",
    "cap=",
    "bins=[",
    "lambda",
    "_0",
]
PIECES = st.sampled_from([*WORDS, *"~|+-*:/^(),.=<>!&[]{}012 '\"`", "**", "1e999"])


@pytest.mark.parametrize(
    ("formula", "message", "place"),
    [
        ("y ~ et(d) | x + x^2", r"I\(x\*\*2\)", "^2"),
        ("y ~ et(d) | x + x**2", r"I\(x\*\*2\)", "**2"),
        ("y ~ et(d) | (x)**2", r"I\(x\*\*2\)", "(x)**2"),
        ("y ~ et(d) | x*x", r"I\(x\*\*2\)", "x"),
        ("y - z ~ et(d)", r"I\(y - z\)", "- z ~ et(d)"),
        ("y + z ~ et(d)", "one column", "+ z ~ et(d)"),
        ("y ~ et(d) | .", "Name the covariates", "."),
        ("y ~ et(d) | 0 + x", "intercept", "0 + x"),
        ("y ~ et(d) | x - 1", "intercept", "1"),
        ("y ~ et(d) | x - z", r"I\(a - b\)", "z"),
        ("y ~ et(d) | x / 100", "Wrap arithmetic", "100"),
        ("y ~ et(d) | x > 2", "Wrap arithmetic", "> 2"),
        ("y ~ et(d) | x z", "operator is missing", "z"),
        ("y ~ et(d) | x +", "must follow", "+"),
        ("y ~ et(d) |", "Nothing follows", "|"),
        ("y ~ et(d) | a | b | c", "Too many parts", "| c"),
        ("y ~ et(d):x", "stands alone", ":x"),
        ("y ~ et(d) + x", "after a", "+ x"),
        ("y ~ d", r"et\(\.\.\.\)", "d"),
        ("y = et(d)", "one ~", "= et(d)"),
        ("y ~ et(d, “once”)", "Curly quotes", "“once”)"),
        ('y ~ et(d, "evnt")', "Did you mean 'event'", '"evnt")'),
        ('y ~ et(d, "once", cap=2)', "only to", "cap=2)"),
        ('y ~ et(d, "number", cap=0)', "whole number", "0)"),
        ('y ~ et(d, "dose", bins=[2, 1])', "rising edges", "[2, 1])"),
        ("y ~ et(d, anticipate=1)", "Did you mean 'anticipation'", "anticipate=1)"),
        ('y ~ et(a, b, "dose")', "one treatment", 'et(a, b, "dose")'),
        ("y ~ et()", "missing", "()"),
        ("y ~ et(d) | i.x", r"C\(x\)", "i.x"),
        ("y ~ et(lag(d))", "across units", "lag(d))"),
        ("y ~ et(d) | lag(x, -1)", "whole number", "lag(x, -1)"),
        ("y ~ et(d) | I(x.shift(1))", "across units", "x.shift(1))"),
        ("y ~ et(d) | log(x", "never closed", "(x"),
        ("y ~ et(d) | I(x +* 2)", "Cannot read", "* 2)"),
    ],
)
def test_errors_point_at_the_place(formula, message, place):
    with pytest.raises(EtdidError, match=message) as caught:
        parse_formula(formula)
    *_, shown, caret = str(caught.value).split("\n")
    assert shown[caret.index("^") :] == place
    assert "\x1b" not in str(caught.value)


def test_bars_inside_calls_strings_and_backticks_do_not_split():
    spec = parse_formula('y ~ et((a > 0) | (b > 0)) | `p|q` + I(r == "|") | z')
    assert [factor.label for factor in spec.covariates.factors] == ["p|q", 'I(r == "|")']
    assert spec.propensity.text == "z"


def test_a_spec_is_immutable_hashable_and_ignores_spacing():
    spec = parse_formula('y ~ et(d, "once") | a*b')
    assert len({spec, parse_formula("y~et( d,'once' )|a * b")}) == 1
    assert spec != parse_formula('y ~ et(d, "event") | a*b')
    assert parse_formula(str(spec)) == spec
    with pytest.raises(dataclasses.FrozenInstanceError):
        spec.outcome = None


def test_the_example_of_a_spec_runs():
    results = doctest.testmod(etdid.formula.spec)
    assert results.attempted and not results.failed


def test_a_thousand_terms_parse():
    spec = parse_formula("y ~ et(d) | " + " + ".join(f"x{i}" for i in range(1000)))
    assert len(spec.covariates.terms) == 1000


@pytest.mark.slow
@settings(max_examples=1500)
@given(
    st.sampled_from(["", "y ~ et(", "y ~ et(d) | ", "y ~ et(d) | I("]),
    st.one_of(st.text(), st.lists(PIECES, max_size=10).map("".join)),
    st.sampled_from(["", ")"]),
)
def test_any_text_gives_a_spec_or_an_etdid_error(start, middle, end):
    try:
        assert isinstance(parse_formula(start + middle + end), Spec)
    except EtdidError as error:
        assert str(error)


@pytest.mark.parametrize("power", ["**x", "^x", "**(x)", "**log(x)"])
def test_the_power_of_a_group_must_be_a_number(power):
    with pytest.raises(EtdidError, match="must be a whole number"):
        parse_formula(f"y ~ et(d) | (a+b){power}")
