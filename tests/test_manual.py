"""The manual's examples run, in order and from an empty folder, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT, snakemake

PAGES = [ROOT / "README.md", ROOT / "config" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FILE = re.compile(r"# (more of )?(\S+\.\w+)\n")
WITH_EXAMPLES = [page for page in PAGES if re.search("```(python|sh)\n", page.read_text("utf-8"))]


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=name_of)
@pytest.mark.filterwarnings("ignore:Part of the model is weakly identified")
def test_the_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    blocks = BLOCK.findall(text)
    for language, code in blocks:
        if file := FILE.match(code):
            _save(file[2], code[file.end() :], blocks, is_more=bool(file[1]))
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for program, *arguments in map(shlex.split, code.splitlines()):
                if program == "cd":
                    monkeypatch.chdir(*arguments)
                elif program == "snakemake":
                    assert "report.html" in snakemake(Path.cwd(), *arguments).stdout
                else:
                    status, _, said = cli(*arguments)
                    assert (program, status) == ("jmsim", 0), said
    for row in re.findall(r"^\|.*", text.partition("\n## Functions\n")[2], re.MULTILINE):
        for call in re.findall(r"`((?:fit|model|chain)\.[^`]*)`", row):
            assert eval(call, names) is not None
    plt.close("all")


def _save(name, content, blocks, is_more):
    """A file is saved whole at its first block, so that a run tests its later parts too."""
    if not is_more:
        more = [code for _, code in blocks if code.startswith(f"# more of {name}\n")]
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("".join([content, *more]), encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", BLOCK.sub("", target.read_text("utf-8")), re.MULTILINE
            )
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
