"""Translate one R-flavoured expression into Python code with numbered names."""

import ast
import re
import warnings

from etdid.formula.spec import Expression, Name
from etdid.formula.tokens import Token, Tokens, source, split

# `and`, `or` and `not` bind more loosely than comparisons, as &, | and ! do in R.
_SPELLINGS = {
    "^": "**", "%%": "%", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not",
    "TRUE": "True", "FALSE": "False",
}  # fmt: skip
_KEYWORDS = {"and", "or", "not", "True", "False", "None"}
_CATEGORY_MAKERS = {"C", "factor", "as.factor"}
_STATA_PREFIX = re.compile(r"(i|ib\d+|c)\.(\w+)")


def parse_expression(tokens: Tokens, may_lag: bool = False) -> Expression:
    """Check an expression's syntax and record the names it uses."""
    text = source(tokens)
    if tokens[0].text == "{" and tokens[-1].text == "}" and len(tokens) > 2:
        tokens = tokens[1:-1]
    tokens, lags = _without_lags(tokens) if may_lag else (tokens, [0] * len(tokens))
    names: list[Name] = []
    words = [_translate(tokens, i, lag, names) for i, lag in enumerate(lags)]
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(words), mode="eval")
            code = ast.unparse(_Vectorise().visit(tree))
            compile(code, "<formula>", "eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        place = _token_at(tokens, words, getattr(error, "offset", None) or 1)
        raise place.error(f"Cannot read {text[:80]!r}. Check its operators and commas.") from None
    labels = any(token.kind == "string" for token in tokens) or any(
        name.called and name.text in _CATEGORY_MAKERS for name in names
    )
    return Expression(text, code, tuple(names), labels)


def _without_lags(tokens: Tokens) -> tuple[Tokens, list[int]]:
    """Turn lag(a, k) into (a), with each token's lag. So lag(log(x)) is the log of x's lag."""
    lags, dropped = [0] * len(tokens), set()
    for i, token in enumerate(tokens[:-1]):
        if (token.text, tokens[i + 1].text) != ("lag", "(") or (i and tokens[i - 1].text == "."):
            continue
        close = next(j for j in range(i + 2, len(tokens)) if tokens[j].depth == token.depth)
        (lagged, *rest), _ = split(tokens[i + 2 : close], ",", token.depth + 1)
        count = re.fullmatch(
            r"(?:k ?= ?)?([1-9][0-9]{0,3})", source(rest[0]) if any(rest[:1]) else "1"
        )
        if not lagged or not count or len(rest) > 1:
            raise token.error(
                "Write lag(x), or lag(x, 2) with a whole number of periods, 1 or more."
            )
        dropped |= {i, *range(i + 2 + len(lagged), close)}
        for j in range(i + 2, close):
            lags[j] += int(count[1])
    kept = [i for i in range(len(tokens)) if i not in dropped]
    return [tokens[i] for i in kept], [lags[i] for i in kept]


def _token_at(tokens: Tokens, words: list[str], offset: int) -> Token:
    for token, word in zip(tokens, words, strict=True):
        offset -= len(word) + 1
        if offset <= 0:
            return token
    return tokens[-1]


def _translate(tokens: Tokens, i: int, lag: int, names: list[Name]) -> str:
    token = tokens[i]
    before = [other.text for other in tokens[max(0, i - 2) : i]]
    after = tokens[i + 1].text if i + 1 < len(tokens) else ""
    word = _SPELLINGS.get(token.text, token.text)
    if token.kind not in ("name", "quoted") or word in _KEYWORDS:
        return word
    if after == "=" or before[-1:] == ["."]:
        return word
    if token.kind == "name":
        _check_name(tokens, i, after == "(")
    in_isin = len(before) == 2 and before[0].endswith("isin")
    name = Name(token.text.strip("`"), after == "(", in_isin or before[-1:] == ["="], lag)
    if name not in names:
        names.append(name)
    return f"_{names.index(name)}"


def _check_name(tokens: Tokens, i: int, called: bool) -> None:
    token = tokens[i]
    if token.text == "lambda" and any(other.text == ":" for other in tokens[i:]):
        raise token.error("A formula cannot hold a lambda. Define the function and use its name.")
    if not called and (stata := _STATA_PREFIX.fullmatch(token.text)):
        better = stata[2] if stata[1] == "c" else f"C({stata[2]})"
        raise token.error(
            f"{token.text} is Stata's notation. Write {better}, "
            "or use backticks if a column has this name."
        )
    if called and token.text == "et":
        raise token.error("et(...) appears once, right after the ~. Remove this one.")
    if called and token.text.rpartition(".")[2] in ("lag", "lead", "shift", "diff", "cumsum"):
        raise token.error(
            f"{token.text}() would run across units. Among the covariates, write lag(x) with "
            'covariates_at="base". Or make the column first, as in '
            "data.sort_values(time).groupby(unit)[column].shift(), and then drop the periods "
            "that this leaves blank."
        )


class _Vectorise(ast.NodeTransformer):
    """Make logic work row by row, and make true values count as 1 in arithmetic."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return _call("_all" if isinstance(node.op, ast.And) else "_any", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _call("_not", node.operand) if isinstance(node.op, ast.Not | ast.Invert) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.left, ast.Compare | ast.Call):
            node.left = _call("_number", node.left)
        return node


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])
