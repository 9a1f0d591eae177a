"""The examples of each release's manual run unchanged. Never edit the pages that hold them."""

from pathlib import Path

import pytest

from tests.manual.examples import run_examples
from tests.manual.pages import PAGES, examples_of

HERE = Path(__file__).parent
RELEASED = sorted(HERE.glob("manual-*/*.txt"))


def is_in_todays_manual(released):
    """Then the tests of the manual run the very same examples, and check their output too."""
    return examples_of(released) in map(examples_of, PAGES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [str(page.relative_to(HERE)) for page in RELEASED if not is_in_todays_manual(page)]
)
def test_the_examples_run(page, tmp_path):
    run_examples(HERE / page, tmp_path)


def test_a_page_whose_example_has_changed_is_not_left_to_todays_manual(tmp_path):
    current = next(page for page in PAGES if page.name == "fitting.md")
    copy = tmp_path / "fitting.txt"
    copy.write_text(current.read_text("utf-8"), "utf-8")
    assert is_in_todays_manual(copy)
    copy.write_text(current.read_text("utf-8").replace("print(fit", "print( fit", 1), "utf-8")
    assert not is_in_todays_manual(copy)
