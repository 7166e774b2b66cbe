"""Make any text safe for pdflatex, using no package and either of the usual font encodings."""

import re
import unicodedata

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
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_LATIN_LOOKALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_LIGATURE = re.compile(r"([-,'])\1")


def escape(text: str) -> str:
    """LaTeX source that prints the text as it stands. `Latex` text passes through."""
    if isinstance(text, Latex):
        return str(text)
    if isinstance(text, Phrase):
        return "".join(map(escape, text.pieces))
    text = unicodedata.normalize("NFC", text)
    return "".join(
        _character(char) + ("{}" if _LIGATURE.match(text, i) else "") for i, char in enumerate(text)
    )


def _character(char: str) -> str:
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
    base, *marks = list(unicodedata.normalize("NFKD", char))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS and base.isalpha():
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if (base + "".join(marks)).isascii():
        return escape(base + "".join(marks))
    warn(
        f"pdflatex cannot print {char!r}, so the table shows U+{ord(char):04X} in its place. "
        "Rename it, or wrap the text in etdid.Latex(...) and compile with XeLaTeX or LuaLaTeX."
    )
    return f"{{[}}U+{ord(char):04X}{{]}}"
