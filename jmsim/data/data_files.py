"""The keys with which a model file or a study's scenario says where its data are."""

from pathlib import Path
from typing import Any, Literal

from jmsim.data.documents import Spec


class DataFiles(Spec):
    data: str | dict[str, str] | list[str] | None = None
    """A row for each visit, or one file for each marker. Paths are relative to this file."""
    survival_data: str | None = None
    """A row for each subject. Not needed when `data` repeats its columns."""
    decimal: Literal[".", ","] | None = None
    """Needed only where a file's numbers can be read either way."""
    encoding: str | None = None
    sheet: str | None = None
    """The sheet of an Excel workbook, or the frame of an R file, that holds `data`."""
    survival_sheet: str | None = None

    def paths(self, folder: Path) -> list[Path]:
        data = [self.data] if isinstance(self.data, str) else self.data or []
        names = [*(data.values() if isinstance(data, dict) else data), self.survival_data]
        return [locate(folder, name) for name in names if name]

    def read(self, folder: Path, id_name: str) -> tuple[Any, Any]:
        """`data` and `survival_data` as a model takes them."""
        from jmsim.data.reading.files import FileOptions, open_table
        from jmsim.data.table import Table

        def table(name: str, sheet: str | None = self.sheet) -> Table:
            options = FileOptions(
                [id_name], decimal=self.decimal, encoding=self.encoding, sheet=sheet
            )
            return open_table(locate(folder, name), options)

        subjects = table(self.survival_data, self.survival_sheet) if self.survival_data else None
        if isinstance(self.data, dict):
            return {marker: table(name) for marker, name in self.data.items()}, subjects
        if isinstance(self.data, list):
            return [table(name) for name in self.data], subjects
        return (table(self.data) if self.data else subjects), subjects


def locate(folder: Path, name: str) -> Path:
    """A path relative to a file's folder, which may have been written on Windows."""
    path = folder / Path(name).expanduser()
    return path if path.exists() else folder / Path(name.replace("\\", "/")).expanduser()
