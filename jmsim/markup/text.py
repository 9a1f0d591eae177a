"""Users' text, kept as text in Markdown, LaTeX, HTML and figures."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
"""The HTML classes that stop a notebook from reading text between dollars as mathematics."""

_LATEX_PUNCTUATION = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\`{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{LEFT SINGLE QUOTATION MARK}": "`",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{LEFT DOUBLE QUOTATION MARK}": "``",
    "\N{RIGHT DOUBLE QUOTATION MARK}": "''",
    "\N{DAGGER}": r"\dag{}",
    "\N{DOUBLE DAGGER}": r"\ddag{}",
}
_GREEK_COMMANDS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_END_OF_LATIN = 0x180
_SCRIPT = re.compile(r"([_^])(?:\{([^{}]*)\}|(.))")


def _greek_letter(command: str) -> str:
    case = "CAPITAL" if command.istitle() else "SMALL"
    name = command.upper().replace("LAMBDA", "LAMDA")  # Unicode's spelling.
    return unicodedata.lookup(f"GREEK {case} LETTER {name}")


_LATEX = _LATEX_PUNCTUATION | {
    _greek_letter(command): rf"\ensuremath{{\{command}}}" for command in _GREEK_COMMANDS.split()
}


def latex(text: str) -> str:
    """Latin and Greek letters print. Any other, which pdflatex would stop at, shows as its code."""
    plain = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(map(_latex_character, plain))


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if ord(character) < _END_OF_LATIN:
        return character
    return f"{{[}}U+{ord(character):04X}{{]}}"


def markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|#$~])", r"\\\1", " ".join(text.split()))
    return escape(escaped, quote=False)


def figure_text(text: str) -> str:
    return text.replace("$", r"\$")


class _Run(NamedTuple):
    """A piece of a symbol."""

    script: str
    """_ for a subscript, ^ for a superscript, and nothing on the line."""
    text: str


@dataclass(frozen=True)
class Label:
    """Plain text, after an optional symbol whose _ and ^ make subscripts and superscripts."""

    text: str = ""
    symbol: str = ""

    def __add__(self, other: "Label") -> "Label":
        if not self:
            return other
        return Label(_joined(self.text, str(other)), self.symbol)

    def __bool__(self) -> bool:
        return bool(self.text or self.symbol)

    def __str__(self) -> str:
        return _joined(re.sub("[{}]", "", self.symbol), self.text)

    def _runs(self) -> list[_Run]:
        runs = []
        position = 0
        for match in _SCRIPT.finditer(self.symbol):
            script, in_braces, single = match.groups()
            runs.append(_Run("", self.symbol[position : match.start()]))
            runs.append(_Run(script, in_braces or single or ""))
            position = match.end()
        runs.append(_Run("", self.symbol[position:]))
        return [run for run in runs if run.text]

    def html(self, protect: Callable[[str], str] = escape) -> str:
        tags = {"_": "<sub>{}</sub>", "^": "<sup>{}</sup>", "": "{}"}
        symbol = "".join(tags[run.script].format(protect(run.text)) for run in self._runs())
        return _joined(symbol, protect(self.text))

    def latex(self) -> str:
        symbol = ""
        scripts_in_use: set[str] = set()
        for script, text in self._runs():
            if not script:
                symbol += rf"\textit{{{latex(text)}}}"
                scripts_in_use.clear()
                continue
            if script in scripts_in_use:
                symbol += "{}"  # TeX refuses two subscripts on one letter.
            symbol += rf"{script}{{\textrm{{\scriptsize {latex(text)}}}}}"
            scripts_in_use.add(script)
        return _joined(f"${symbol}$" if symbol else "", latex(self.text))

    def mathtext(self) -> str:
        """For matplotlib, whose mathematics takes Greek letters as they are, but not all of TeX."""
        runs = self._runs()
        scripts = [run.script for run in runs if run.script]
        repeats_a_script = len(set(scripts)) < len(scripts)
        is_plain = all(run.text.replace(",", "").isalnum() for run in runs)
        if not runs or repeats_a_script or not is_plain:
            return figure_text(str(self))
        symbol = "".join(f"{script}{{{text}}}" for script, text in runs)
        return _joined(f"${symbol}$", figure_text(self.text))


def _joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)
