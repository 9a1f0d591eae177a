import pytest

from jmsim.cli import main
from tests.support import small_study, write_yaml


@pytest.fixture(scope="session")
def study_folder(tmp_path_factory):
    """Makes a folder as `jmsim init` does, whose example is a quick study without figures."""

    def make(**changes):
        folder = tmp_path_factory.mktemp("workflow") / "my study"
        main(["init", str(folder)])
        write_yaml(folder / "config/studies/example.yaml", small_study(figures={}) | changes)
        return folder

    return make
