"""The bundled data sets. `bundled/README.md` describes them and gives their credit."""

from pathlib import Path
from typing import TYPE_CHECKING

from jmsim.errors import InputError, suggestion

if TYPE_CHECKING:
    import pandas as pd

DATASETS = {path.stem: path for path in sorted(Path(__file__).with_name("bundled").glob("*.csv"))}


def load_dataset(name: str) -> "pd.DataFrame":
    """`"pbc"` or `"aids"`: a row for each visit, with the subject's outcome repeated on each."""
    import pandas as pd

    if name not in DATASETS:
        raise InputError(f"There is no bundled data set '{name}'. {suggestion(name, DATASETS)}")
    return pd.read_csv(DATASETS[name])
