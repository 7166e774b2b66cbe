"""Translate one expression of a formula, in R's spelling or Python's, into Python code.

Take the covariate `I(lag(x)^2 > 1 & !z)`. There are three steps:

1. Each lag(...) is removed, and its lag is recorded on the names inside it.
2. R's operators are respelt, and each name becomes a placeholder: `_0((_1) ** 2 > 1 and not _2)`.
3. Logic is rewritten to work on whole columns: `_0(_all(_1 ** 2 > 1, _not(_2)))`.

The code is compiled to check its syntax, but is not run. `etdid.panel.evaluate` runs it, and
supplies the functions `_all`, `_any`, `_not` and `_number`.
"""

import ast
import re
import warnings

from etdid.formula.spec import Expression, Name
from etdid.formula.tokens import Token, Tokens, closing_bracket, source_text, split

# Python's words for R's. The logical operators become `and`, `or` and `not`, because those bind
# more loosely than comparisons, as &, | and ! do in R. Python's own & and | bind more tightly.
_PYTHON_SPELLINGS = {
    "^": "**", "%%": "%", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not",
    "TRUE": "True", "FALSE": "False",
}  # fmt: skip
# Words that keep their meaning in Python, and so never name a column or a variable.
_KEYWORDS = {"and", "or", "not", "True", "False", "None"}
# Functions that turn a column into categories.
_CATEGORY_FUNCTIONS = {"C", "factor", "as.factor"}
# Functions that read neighbouring rows, which in a long panel may belong to another unit.
_ACROSS_ROWS_FUNCTIONS = {"lag", "lead", "shift", "diff", "cumsum"}
# Stata's i.x, ib2.x and c.x, with the prefix and the variable as groups.
_STATA_NOTATION = re.compile(r"(i|ib\d+|c)\.(\w+)")
# The second argument of lag(): a whole number from 1 to 9999, with or without "k=".
_LAG_LENGTH = re.compile(r"(?:k ?= ?)?([1-9][0-9]{0,3})")


def parse_expression(tokens: Tokens, may_lag: bool = False) -> Expression:
    """Return the expression as Python code with the names that it uses, or refuse its syntax.

    Braces around the whole expression are dropped. lag(...) is accepted only with `may_lag`.
    """
    text = source_text(tokens)
    if tokens[0].text == "{" and tokens[-1].text == "}" and len(tokens) > 2:
        tokens = tokens[1:-1]
    if may_lag:
        tokens, lags = _extract_lags(tokens)
    else:
        lags = [0] * len(tokens)
    words, names = _translate(tokens, lags)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(words), mode="eval")
            code = ast.unparse(_Vectorise().visit(tree))
            compile(code, "<formula>", "eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        fault = _token_at(tokens, words, offset=getattr(error, "offset", None) or 1)
        raise fault.error(f"Cannot read {text[:80]!r}. Check its operators and commas.") from None
    has_string = any(token.kind == "string" for token in tokens)
    makes_categories = any(name.called and name.text in _CATEGORY_FUNCTIONS for name in names)
    return Expression(text, code, tuple(names), reads_labels=has_string or makes_categories)


def _extract_lags(tokens: Tokens) -> tuple[Tokens, list[int]]:
    """Return the tokens with each `lag(a, k)` reduced to `(a)`, and the lag of each of them.

    The lag passes to the names inside, so lag(log(x)) is the log of x's lag. Nested lags add up.
    """
    lags = [0] * len(tokens)
    dropped: set[int] = set()
    for i, token in enumerate(tokens[:-1]):
        is_lag_call = token.text == "lag" and tokens[i + 1].text == "("
        is_method = i > 0 and tokens[i - 1].text == "."
        if not is_lag_call or is_method:
            continue
        start = i + 2
        close = closing_bracket(tokens, i + 1)
        arguments, _ = split(tokens[start:close], ",", depth=token.depth + 1)
        lagged = arguments[0]
        has_length = len(arguments) > 1 and len(arguments[1]) > 0
        length = _LAG_LENGTH.fullmatch(source_text(arguments[1]) if has_length else "1")
        if not lagged or not length or len(arguments) > 2:
            raise token.error(
                "Write lag(x), or lag(x, 2) with a whole number of periods, 1 or more."
            )
        dropped.add(i)  # the word "lag"
        dropped.update(range(start + len(lagged), close))  # the comma and the length
        for inside in range(start, close):
            lags[inside] += int(length[1])
    kept = [i for i in range(len(tokens)) if i not in dropped]
    return [tokens[i] for i in kept], [lags[i] for i in kept]


def _translate(tokens: Tokens, lags: list[int]) -> tuple[list[str], list[Name]]:
    """Return a word of Python for each token, and the names for which `_0`, `_1`, ... stand."""
    words: list[str] = []
    names: list[Name] = []
    for i, token in enumerate(tokens):
        word = _PYTHON_SPELLINGS.get(token.text, token.text)
        before = tokens[i - 1].text if i > 0 else ""
        after = tokens[i + 1].text if i + 1 < len(tokens) else ""
        is_keyword_argument = after == "="
        is_attribute = before == "."
        if not token.is_name or word in _KEYWORDS or is_keyword_argument or is_attribute:
            words.append(word)
            continue
        called = after == "("
        if token.kind == "name":  # In backticks, any name is allowed.
            _check_name(tokens, i, called)
        is_inside_isin = i >= 2 and tokens[i - 2].text.endswith("isin")
        may_be_list = is_inside_isin or before == "="
        name = Name(token.text.strip("`"), called=called, may_be_list=may_be_list, lag=lags[i])
        if name not in names:
            names.append(name)
        words.append(f"_{names.index(name)}")
    return words, names


def _check_name(tokens: Tokens, i: int, called: bool) -> None:
    """Refuse `tokens[i]` if it is a lambda, Stata's notation, et() or a call across rows."""
    token = tokens[i]
    if token.text == "lambda" and any(other.text == ":" for other in tokens[i:]):
        raise token.error("A formula cannot hold a lambda. Define the function and use its name.")
    if not called and (stata := _STATA_NOTATION.fullmatch(token.text)):
        prefix, variable = stata.groups()
        replacement = variable if prefix == "c" else f"C({variable})"
        raise token.error(
            f"{token.text} is Stata's notation. Write {replacement}, "
            "or use backticks if a column has this name."
        )
    if called and token.text == "et":
        raise token.error("et(...) appears once, right after the ~. Remove this one.")
    if called and token.text.rpartition(".")[2] in _ACROSS_ROWS_FUNCTIONS:
        raise token.error(
            f"{token.text}() would run across units. Among the covariates, write lag(x) with "
            'covariates_at="base". Or make the column first, as in '
            "data.sort_values(time).groupby(unit)[column].shift(), and then drop the periods "
            "that this leaves blank."
        )


def _token_at(tokens: Tokens, words: list[str], offset: int) -> Token:
    """Return the token behind character `offset`, counted from 1, of the words joined by spaces."""
    for token, word in zip(tokens, words, strict=True):
        offset -= len(word) + 1
        if offset <= 0:
            return token
    return tokens[-1]


class _Vectorise(ast.NodeTransformer):
    """Rewrites a syntax tree so that logic works row by row, and True is 1 in arithmetic."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        """Turn `a and b` into `_all(a, b)`, and `a or b` into `_any(a, b)`."""
        self.generic_visit(node)
        return _call_node("_all" if isinstance(node.op, ast.And) else "_any", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """Turn `not a` and `~a` into `_not(a)`."""
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call_node("_not", node.operand)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Wrap a left operand that may be boolean in `_number`, so `(a > 0) + (b > 0)` can be 2."""
        self.generic_visit(node)
        if isinstance(node.left, ast.Compare | ast.Call):
            node.left = _call_node("_number", node.left)
        return node


def _call_node(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(func=ast.Name(function, ast.Load()), args=list(arguments), keywords=[])
