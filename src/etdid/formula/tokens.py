"""Cut a formula into tokens that remember their place, so that errors can point at it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from etdid.errors import EtdidError

_PATTERN = re.compile(
    r"""(?P<space>\s+)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d]\w*(?:\.\w+)*)
    |(?P<symbol>\*\*|//|%%|&&|\|\||[<>=!]=|[-+*/%^~|&!<>=:,.()\[\]{}])""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SHOWN = 60


@dataclass(frozen=True)
class Token:
    """One word or symbol. A bracket and its partner share the depth outside them."""

    kind: str
    text: str
    start: int
    depth: int
    formula: str

    def error(self, message: str) -> EtdidError:
        """An error that shows the formula with a caret under this token."""
        first = max(0, self.start - _SHOWN)
        line = self.formula[first : self.start + _SHOWN]
        line = "".join(char if char.isprintable() else " " for char in line)
        caret = " " * (self.start - first) + "^" * max(1, min(len(self.text), _SHOWN))
        return EtdidError(f"{message}\n  {line}\n  {caret}")


Tokens = Sequence[Token]


def tokenize(formula: str) -> list[Token]:
    """Return the formula's tokens, with quotes and brackets known to be balanced."""
    tokens: list[Token] = []
    opened: list[Token] = []
    position = 0
    while position < len(formula):
        match = _PATTERN.match(formula, position)
        if match is None:
            raise _stray(Token("symbol", formula[position], position, 0, formula))
        text, closes = match.group(), match.group() in _CLOSERS.values()
        token = Token(match.lastgroup or "", text, position, len(opened) - closes, formula)
        if closes and (not opened or _CLOSERS[opened.pop().text] != text):
            raise token.error(f"This {text!r} closes nothing. Check the brackets.")
        if text in _CLOSERS:
            opened.append(token)
        if token.kind != "space":
            tokens.append(token)
        position = match.end()
    if opened:
        raise opened[-1].error(f"This {opened[-1].text!r} is never closed. Add its partner.")
    return tokens


def _stray(token: Token) -> EtdidError:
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
    """Split at a symbol that stands at the given depth. Returns the parts and the separators."""
    cuts = [i for i, token in enumerate(tokens) if token.text == symbol and token.depth == depth]
    bounds = zip([-1, *cuts], [*cuts, len(tokens)], strict=True)
    return [tokens[start + 1 : stop] for start, stop in bounds], [tokens[i] for i in cuts]


def source(tokens: Tokens) -> str:
    """The text that the tokens came from."""
    return tokens[0].formula[tokens[0].start : tokens[-1].start + len(tokens[-1].text)]


def factor_end(tokens: Tokens, start: int) -> int:
    """Where the name, call or {expression} that begins at `start` ends; `start` if none does."""
    first = tokens[start]
    if first.kind not in ("name", "quoted") and first.text != "{":
        return start
    end = _after_partner(tokens, start) if first.text == "{" else start + 1
    while end < len(tokens):
        if tokens[end].text in ("(", "["):
            end = _after_partner(tokens, end)
        elif tokens[end].text == "." and end + 1 < len(tokens) and tokens[end + 1].kind == "name":
            end += 2
        else:
            break
    return end


def _after_partner(tokens: Tokens, opener: int) -> int:
    depth = tokens[opener].depth
    return 1 + next(i for i in range(opener + 1, len(tokens)) if tokens[i].depth == depth)
