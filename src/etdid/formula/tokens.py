"""Cut a formula into tokens, and find the way around a list of them.

Each token knows its position in the text, so that an error can point at it, and its depth in
brackets, so that the | in `I(a | b)` is not mistaken for the one that starts the covariates.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from etdid.errors import EtdidError

# Matches one token. The name of the group that matches becomes the token's `kind`.
_TOKEN_PATTERN = re.compile(
    r"""(?P<space>\s+)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<backticked>`[^`]+`)
    |(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d]\w*(?:\.\w+)*)
    |(?P<symbol>\*\*|//|%%|&&|\|\||[<>=!]=|[-+*/%^~|&!<>=:,.()\[\]{}])""",
    re.VERBOSE,
)
# The bracket that closes each opening bracket.
_CLOSING_BRACKETS = {"(": ")", "[": "]", "{": "}"}
# An error shows at most this many characters of the formula on either side of the fault.
_CONTEXT_CHARACTERS = 60


@dataclass(frozen=True)
class Token:
    """One name, number, string or symbol of a formula.

    Attributes
    ----------
    kind : str
        "name", "backticked", "string", "number" or "symbol".
    text : str
        The token as it was typed, with any quotes or backticks.
    start : int
        The position of its first character in `formula`.
    depth : int
        How many pairs of brackets enclose it. A bracket is not inside its own pair, so the four
        tokens of `f(x)` have the depths 0, 0, 1 and 0.
    """

    kind: str
    text: str
    start: int
    depth: int
    formula: str

    @property
    def is_name(self) -> bool:
        return self.kind in ("name", "backticked")

    def error(self, message: str) -> EtdidError:
        """Return an error that gives the message, then the formula with carets under this token."""
        first_shown = max(0, self.start - _CONTEXT_CHARACTERS)
        excerpt = self.formula[first_shown : self.start + _CONTEXT_CHARACTERS]
        excerpt = "".join(char if char.isprintable() else " " for char in excerpt)
        indent = " " * (self.start - first_shown)
        carets = "^" * max(1, min(len(self.text), _CONTEXT_CHARACTERS))
        return EtdidError(f"{message}\n  {excerpt}\n  {indent}{carets}")


Tokens = Sequence[Token]


def tokenize(formula: str) -> list[Token]:
    """Return the formula's tokens, without white space. Refuse unbalanced quotes or brackets."""
    tokens: list[Token] = []
    open_brackets: list[Token] = []
    position = 0
    while position < len(formula):
        match = _TOKEN_PATTERN.match(formula, position)
        if match is None:
            stray = Token("symbol", formula[position], start=position, depth=0, formula=formula)
            raise _stray_character_error(stray)
        text = match.group()
        is_closing = text in _CLOSING_BRACKETS.values()
        depth = len(open_brackets) - 1 if is_closing else len(open_brackets)
        token = Token(match.lastgroup or "", text, start=position, depth=depth, formula=formula)
        if is_closing:
            if not open_brackets or _CLOSING_BRACKETS[open_brackets[-1].text] != text:
                raise token.error(f"This {text!r} closes nothing. Check the brackets.")
            open_brackets.pop()
        elif text in _CLOSING_BRACKETS:
            open_brackets.append(token)
        if token.kind != "space":
            tokens.append(token)
        position = match.end()
    if open_brackets:
        unclosed = open_brackets[-1]
        raise unclosed.error(f"This {unclosed.text!r} is never closed. Add its partner.")
    return tokens


def _stray_character_error(token: Token) -> EtdidError:
    if token.text in "“”‘’„":
        return token.error('Curly quotes cannot be read. Retype them as straight quotes: "once".')
    if token.text in "\"'`":
        return token.error("This quote is empty or never closed. Add its partner.")
    if token.text == "#":
        return token.error("Stata's # is not used here. Write interactions as a:b or a*b.")
    return token.error(
        f"{token.text!r} cannot be used in a formula. Put an unusual column name in `backticks`."
    )


def split(tokens: Tokens, symbol: str, depth: int = 0) -> tuple[list[Tokens], list[Token]]:
    """Return the parts between the occurrences of a symbol at one depth, and those occurrences.

    There is always one more part than there are separators, and a part may be empty. Splitting
    `a | I(b | c)` at "|" gives the parts `a` and `I(b | c)`.
    """
    cuts = [i for i, token in enumerate(tokens) if token.text == symbol and token.depth == depth]
    starts = [0, *(cut + 1 for cut in cuts)]
    stops = [*cuts, len(tokens)]
    parts = [tokens[start:stop] for start, stop in zip(starts, stops, strict=True)]
    return parts, [tokens[cut] for cut in cuts]


def source_text(tokens: Tokens) -> str:
    """Return the formula's text from the first of these tokens through the last, as typed."""
    first, last = tokens[0], tokens[-1]
    return first.formula[first.start : last.start + len(last.text)]


def closing_bracket(tokens: Tokens, opening: int) -> int:
    depth = tokens[opening].depth
    return next(i for i in range(opening + 1, len(tokens)) if tokens[i].depth == depth)


def factor_end(tokens: Tokens, start: int) -> int:
    """Return the position just past the factor that begins at `start`, or `start` if none does.

    A factor is a name or an {expression}, with any calls, subscripts and attributes that follow
    it: `x`, `log(x + 1)` and `{a - b}.abs()` are one factor each.
    """
    if tokens[start].is_name:
        end = start + 1
    elif tokens[start].text == "{":
        end = closing_bracket(tokens, start) + 1
    else:
        return start
    while end < len(tokens):
        if tokens[end].text in ("(", "["):
            end = closing_bracket(tokens, end) + 1
        elif tokens[end].text == "." and end + 1 < len(tokens) and tokens[end + 1].kind == "name":
            end += 2
        else:
            break
    return end
