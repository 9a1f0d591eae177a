"""Users' text, kept as text in Markdown, LaTeX, HTML and figures."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from html import escape

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''", "`": r"\`{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}", "\N{MULTIPLICATION SIGN}": r"$\times$"},
    **{"\u2264": r"$\le$", "\u2265": r"$\ge$", "\u2212": "$-$", "\u2013": "--", "\u2014": "---"},
    **{
        "\u2018": "`",
        "\u2019": "'",
        "\u201c": "``",
        "\u201d": "''",
        "\u2020": r"\dag{}",
        "\u2021": r"\ddag{}",
    },
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_LATEX |= {
    unicodedata.lookup(
        f"GREEK {case} LETTER {name}"
    ): rf"\ensuremath{{\{spell(name).replace('amda', 'ambda')}}}"
    for case, spell, names in (
        ("SMALL", str.lower, _GREEK),
        ("CAPITAL", str.title, "gamma delta theta lamda xi pi sigma phi psi omega"),
    )
    for name in names.split()
}
_SCRIPT = re.compile(r"([_^])(?:\{([^{}]*)\}|(.))")


def latex(text: str) -> str:
    """Latin and Greek letters print. Any other, which pdflatex would stop at, shows as its code."""
    plain = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(
        _LATEX.get(c) or (c if ord(c) < 0x180 else f"{{[}}U+{ord(c):04X}{{]}}") for c in plain
    )


def markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|#$~])", r"\\\1", " ".join(text.split()))
    return escape(escaped, quote=False)


def figure_text(text: str) -> str:
    return text.replace("$", r"\$")


@dataclass(frozen=True)
class Label:
    """Plain text, after an optional symbol whose _ and ^ make subscripts and superscripts."""

    text: str = ""
    symbol: str = ""

    def __add__(self, other: "Label") -> "Label":
        if not self:
            return other
        return Label(", ".join(filter(None, [self.text, str(other)])), self.symbol)

    def __bool__(self) -> bool:
        return bool(self.text or self.symbol)

    def __str__(self) -> str:
        return self._join(re.sub("[{}]", "", self.symbol), self.text)

    def _join(self, symbol: str, text: str) -> str:
        return ", ".join(filter(None, [symbol, text]))

    def _pieces(self) -> list[tuple[str, str]]:
        """Each run of the symbol, with "_", "^" or "" for where it stands."""
        parts = _SCRIPT.split(self.symbol)
        pieces = [("", parts[0])]
        for j in range(1, len(parts), 4):
            pieces += [(parts[j], parts[j + 1] or parts[j + 2] or ""), ("", parts[j + 3])]
        return [piece for piece in pieces if piece[1]]

    def html(self, protect: Callable[[str], str] = escape) -> str:
        tags = {"_": "<sub>{}</sub>", "^": "<sup>{}</sup>", "": "{}"}
        symbol = "".join(tags[place].format(protect(run)) for place, run in self._pieces())
        return self._join(symbol, protect(self.text))

    def latex(self) -> str:
        runs = []
        used: set[str] = set()
        for place, run in self._pieces():
            runs.append(
                "{}" * (place in used)
                + (
                    rf"{place}{{\textrm{{\scriptsize {latex(run)}}}}}"
                    if place
                    else rf"\textit{{{latex(run)}}}"
                )
            )
            used = used | {place} if place else set()
        return self._join(f"${''.join(runs)}$" if runs else "", latex(self.text))

    def mathtext(self) -> str:
        """For matplotlib, whose mathematics takes Greek letters as they are, but not all of TeX."""
        pieces = self._pieces()
        places = [place for place, _ in pieces if place]
        if len(set(places)) < len(places) or not all(
            run.replace(",", "").isalnum() for _, run in pieces
        ):
            return figure_text(str(self))
        return self._join(
            "$" + "".join(f"{place}{{{run}}}" for place, run in pieces) + "$",
            figure_text(self.text),
        )
