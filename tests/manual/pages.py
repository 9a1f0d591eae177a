"""The manual's pages, and the blocks of code in them. CONTRIBUTING.md gives the conventions."""

import re
from dataclasses import dataclass

from tests.support import ROOT

TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
OTHER_PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "config" / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
PAGES = OTHER_PAGES + TUTORIALS

FENCED = re.compile(r"^```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_FILE = re.compile(r"# (more of |add to )?(\S+\.\w+)\n")
_FIGURE = re.compile(r'\]\(figures/([\w-]+\.png)(?: "(.*?)")?\)')


@dataclass
class Block:
    language: str
    code: str
    span: tuple[int, int]
    """Where its code stands in the page."""
    text_after: str
    """Up to the next block."""

    @property
    def file(self):
        """The name in its first line, if the reader is to save it."""
        match = _FILE.match(self.code)
        return match[2] if match else None

    @property
    def content(self):
        """Of a file: all but the line that names it."""
        return self.code.partition("\n")[2]

    @property
    def runs(self):
        return self.language in ("python", "sh") and not self.file

    @property
    def figures(self):
        """Each picture that follows it: its name, and the file that it copies, if any."""
        return _FIGURE.findall(self.text_after)


def blocks_of(text):
    matches = list(FENCED.finditer(text))
    ends = [match.start() for match in matches[1:]] + [len(text)]
    return [
        Block(match[1], match[2], match.span(2), text[match.end() : end])
        for match, end in zip(matches, ends, strict=False)
    ]


def output_shown(block, following):
    """The text block that comes straight after an example, if there is one."""
    is_text = following is not None and following.language == "text" and not following.file
    return following if is_text and not block.text_after.strip() else None


def calls_in_table(text):
    """Those that a page lists under its heading Functions, which are run too."""
    rows = re.findall(r"^\|.*", text.partition("\n## Functions\n")[2], re.MULTILINE)
    return re.findall(r"`((?:fit|model|chain)\.[^`\n]*)`", "\n".join(rows))


def examples_of(page):
    """All that running the page does."""
    text = page.read_text(encoding="utf-8")
    blocks = [block for block in blocks_of(text) if block.runs or block.file]
    return [(block.language, block.code) for block in blocks], calls_in_table(text)


def has_examples(page):
    return any(block.runs for block in blocks_of(page.read_text(encoding="utf-8")))


def name_of(page):
    return str(page.relative_to(ROOT))
