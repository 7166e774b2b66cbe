"""Make any text safe for LaTeX, with no package. What pdflatex lacks is left to other engines."""

import re
import unicodedata
from itertools import groupby

from etdid.errors import warn
from etdid.report.tables.table import Latex, Phrase

_ASCII = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}", "[": "{[}", "]": "{]}", "*": "{*}",
}  # fmt: skip
_MATH = {
    "−": "-", "≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "≈": r"\approx", "±": r"\pm",
    "×": r"\times", "÷": r"\div", "·": r"\cdot", "∞": r"\infty", "→": r"\rightarrow",
    "←": r"\leftarrow", "∈": r"\in", "∑": r"\sum", "√": r"\surd", "∂": r"\partial",
    "∆": r"\Delta", "µ": r"\mu", "ς": r"\varsigma", "²": "^2", "³": "^3", "¹": "^1", "′": "'",
}  # fmt: skip
_TEXT = {
    "–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "„": ",,", "…": r"\dots{}",
    "€": r"\texteuro{}", "£": r"\pounds{}", "¥": r"\textyen{}", "°": r"\textdegree{}",
    "§": r"\S{}", "†": r"\dag{}", "©": r"\copyright{}", "®": r"\textregistered{}",
    "‰": r"\textperthousand{}", "•": r"\textbullet{}", "½": r"\textonehalf{}", "¿": "?`", "¡": "!`",
    "ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}",
    "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}",
}  # fmt: skip
_ABOVE = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c",
        "`'^~=u.\"rHv",
        strict=True,
    )
)
_BELOW = {
    "\u0323": r"\d", "\u0327": r"\c", "\u0331": r"\b", "\u0326": r"\textcommabelow",
    "\u0328": r"\UseTextAccent{T1}{\k}",
}  # fmt: skip
_HORN = "\u031b"
# Marks that LaTeX has no accent for, as small symbols.
_DRAWN_ABOVE = {
    "\u0309": r"\raisebox{1.7ex}{\scriptsize,}",
    "\u030f": r"\`{}\hspace{-.35em}\`{}",
    "\u0311": r"\^{}",
}
_DRAWN_BELOW = {
    "\u0324": '\\"{}',
    "\u0325": r"\r{}",
    "\u032d": r"\^{}",
    "\u032e": r"\u{}",
    "\u0330": r"\~{}",
}
_T1_LETTERS = dict(zip("đĐðÐþÞŋŊ", ("dj", "DJ", "dh", "DH", "th", "TH", "ng", "NG"), strict=True))
IF_UNICODE = r"\ifdefined\Umathcode"  # XeLaTeX or LuaLaTeX
_LATIN_LOOKALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_LIGATURE = re.compile(r"([-,'])\1")


def escape(text: str) -> str:
    """LaTeX source that prints the text as it stands. `Latex` text passes through."""
    if isinstance(text, Latex):
        return str(text)
    if isinstance(text, Phrase):
        return "".join(map(escape, text.pieces))
    text = unicodedata.normalize("NFC", text)
    sources = [_character(char) for char in text]
    pieces = []
    for foreign, places in groupby(range(len(text)), lambda i: sources[i] is None):
        if foreign:
            pieces.append(_passed_through("".join(text[i] for i in places)))
        else:
            pieces += [f"{sources[i]}{'{}' if _LIGATURE.match(text, i) else ''}" for i in places]
    return "".join(pieces)


def _passed_through(text: str) -> str:
    warn(
        f"pdflatex cannot print {text!r} (U+{ord(text[0]):04X}), and shows question marks there. "
        "Compile with XeLaTeX or LuaLaTeX and a font that has it, or rename it."
    )
    return rf"{IF_UNICODE}{{}}{text}\else{{}}{'?' * len(text)}\fi{{}}"


def _character(char: str) -> str | None:
    """Its source for pdflatex, if there is any."""
    if not char.isprintable():
        return " "
    if char.isascii():
        return _ASCII.get(char, char)
    if char in _MATH:
        return f"${_MATH[char]}$"
    if char in _TEXT or char in _LATIN_LOOKALIKES:
        return (_TEXT | _LATIN_LOOKALIKES)[char]
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, ""))
    if greek and "Α" <= char <= "ω":
        name = greek[2].lower().replace("lamda", "lambda")
        return f"$\\{name if greek[1] == 'SMALL' else name.capitalize()}$"
    if char in _T1_LETTERS:
        return rf"\UseTextSymbol{{T1}}{{\{_T1_LETTERS[char]}}}"
    base, *marks = list(unicodedata.normalize("NFKD", char))
    if (base + "".join(marks)).isascii():
        return escape(base + "".join(marks))
    is_latin = base.isalpha() and (base.isascii() or base in _TEXT)
    return _accented(_TEXT.get(base, base), marks, base.isupper()) if is_latin else None


def _accented(letter: str, marks: list[str], capital: bool) -> str | None:
    """A letter with any number of accents. TeX sets one above it, and the rest are overlaid."""
    above = [mark for mark in marks if mark in _ABOVE or mark in _DRAWN_ABOVE]
    before = after = ""
    for height, mark in enumerate(above):
        if not height and mark in _ABOVE:
            letter = f"\\{_ABOVE[mark]}{{{letter}}}"
        else:
            symbol = _DRAWN_ABOVE.get(mark) or f"\\{_ABOVE[mark]}{{}}"
            before += _overlaid(symbol, 0.45 * height + 0.55 * capital, letter, capital)
    for mark in (mark for mark in marks if mark not in above):
        if mark in _BELOW:
            letter = f"{_BELOW[mark]}{{{letter}}}"
        elif mark in _DRAWN_BELOW:
            before += _overlaid(_DRAWN_BELOW[mark], -1.8, letter, capital)
        elif mark == _HORN:
            after = (
                rf"\hspace{{-.15em}}\raisebox{{{0.2 if capital else -0.3}ex}}{{'}}\hspace{{-.08em}}"
            )
        else:
            return None
    return before + letter + after


def _overlaid(symbol: str, rise: float, letter: str, capital: bool) -> str:
    width = 0.28 if letter in "il" else 0.72 if capital else 0.5
    return rf"\makebox[0pt][l]{{\makebox[{width}em]{{\raisebox{{{rise:.2f}ex}}{{{symbol}}}}}}}"
