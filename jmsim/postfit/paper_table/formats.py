"""The object that `Results.table` returns, and the files that it writes."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jmsim import whole_files
from jmsim.errors import InputError
from jmsim.markup import writers
from jmsim.markup.tables import TextTable

CSV_LABELS = ("Submodel", "Term")


class PaperTable:
    """Each method returns the text, and also writes it to `path` if that is given."""

    def __init__(self, shown: TextTable, spreadsheet: list[list[str]]) -> None:
        self._shown = shown
        self._spreadsheet = spreadsheet

    def __repr__(self) -> str:
        return writers.as_text(self._shown)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(self, path: str | Path | None = None) -> str:
        """A float, for a document that uses the package booktabs."""
        return _written(writers.as_latex(self._shown), path)

    def to_html(self, path: str | Path | None = None) -> str:
        """A table element, which a browser or a word processor opens."""
        return _written(writers.as_html(self._shown), path)

    def to_markdown(self, path: str | Path | None = None) -> str:
        """A pipe table, between its title and its notes."""
        return _written(writers.as_markdown(self._shown), path)

    def to_csv(self, path: str | Path | None = None) -> str:
        """With a column for each limit. The notes follow, in rows of their own."""
        return _written(writers.as_csv(self._spreadsheet, self._shown.notes), path)


def _written(text: str, path: str | Path | None) -> str:
    if path is None:
        return text
    if not isinstance(path, str | Path):
        raise InputError(f"path should be the name of a file, not {path!r:.60}.")
    file = Path(path).expanduser()
    _refuse_folder(file)
    whole_files.write_text(file, text)
    return text


def _refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file for the table.")


class FileFormat(NamedTuple):
    write: Callable[[PaperTable, Path], str]
    opening: str
    """How such a file begins."""


FILE_FORMATS = {
    ".tex": FileFormat(PaperTable.to_latex, r"% Needs \usepackage{booktabs}"),
    ".html": FileFormat(PaperTable.to_html, '<table class="jmsim'),
    ".md": FileFormat(PaperTable.to_markdown, "**"),
    ".csv": FileFormat(PaperTable.to_csv, ",".join(CSV_LABELS)),
}


def check_table_file(path: Path) -> None:
    """A slip in the name must not cost someone their data or their manuscript."""
    _refuse_folder(path)
    file_format = FILE_FORMATS.get(path.suffix.lower())
    if file_format is None:
        raise InputError(f"{path}: a table's name should end in one of {', '.join(FILE_FORMATS)}.")
    if path.is_file():
        opening = file_format.opening.encode()
        with path.open("rb") as file:
            if file.read(len(opening)) not in (b"", opening):
                raise InputError(
                    f"{path} is there already, and is not a fit's table. Name another file."
                )
