"""Read a table from a file as people save them, or say what is in the way.

Text files are read as text, cell by cell. ``Table.typed`` then turns the columns in use into numbers, so that an
identifier keeps its leading zeros and a column that nobody asked for cannot raise an error.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

import pandas as pd

from sclearn_torch.data.cells import parse_column
from sclearn_torch.data.delimited import read_delimited, under_header
from sclearn_torch.data.inputs import listed


@dataclass(frozen=True)
class Table:
    """``cells`` as they stand in the file. ``decimal`` is "." or ",", or None where the file leaves it open."""

    cells: pd.DataFrame
    source: str
    decimal: str | None

    def require(self, names: Iterable[str]) -> None:
        if absent := [name for name in names if name not in self.cells.columns]:
            raise ValueError(f"{self.source} has no column {listed(absent)}. It has {listed(self.cells.columns, 30)}.")

    def typed(self, names: Iterable[str], categorical: Iterable[str] = (), missing: Iterable[str] = ()) -> pd.DataFrame:
        """The named columns as numbers where they are numbers. ``missing`` lists further marks of a missing value."""
        names, categorical, missing = list(names), set(categorical), tuple(missing)
        self.require(names)
        columns = {name: parse_column(self.cells[name], self.decimal, missing, name in categorical) for name in names}
        return pd.DataFrame(columns)


def read_table(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None, sheet: str | None = None
) -> Table:
    """Read delimited text, or by its suffix an Excel, Parquet, SAS or Stata file."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    suffix = path.suffix.lower()
    if suffix == ".xls":
        raise ValueError(f"{path} is in Excel's old format. Save it as .xlsx or .csv.")
    if suffix not in _EXTRAS:
        cells, marked = read_delimited(path, encoding)
        return Table(cells, str(path), decimal or marked)
    library, extra = optional_library(suffix), _EXTRAS[suffix][1]
    try:
        frame = _read_workbook(library, path, sheet) if extra == "excel" else _read_typed(library, path)
    except _SheetError:
        raise
    except Exception as error:  # Each library has its own classes for a damaged file.
        raise ValueError(f"{path} cannot be read as a {suffix} file ({error}). Check it, or save it as CSV.") from error
    cells = under_header(frame, str(path)) if extra == "excel" else frame
    return Table(cells.reset_index(drop=True), str(path), decimal)


_EXTRAS = {
    ".xlsx": ("openpyxl", "excel"),
    ".xlsm": ("openpyxl", "excel"),
    ".parquet": ("pyarrow", "parquet"),
    ".sas7bdat": ("pyreadstat", "sas"),
    ".xpt": ("pyreadstat", "sas"),
    ".dta": ("pyreadstat", "stata"),
}


def optional_library(suffix: str) -> ModuleType:
    package, extra = _EXTRAS[suffix]
    try:
        return import_module(package)
    except ImportError:
        raise ImportError(f"{suffix} files need the '{extra}' extra: pip install {package}") from None


class _SheetError(ValueError):
    """The workbook is sound, but which sheet to read is not clear."""


def _read_workbook(openpyxl: ModuleType, path: Path, sheet: str | None) -> pd.DataFrame:
    book = openpyxl.load_workbook(path, data_only=True)
    filled = [page for page in book.worksheets if any(value is not None for row in page.values for value in row)]
    chosen = [page for page in filled if sheet in (None, page.title)]
    if len(chosen) != 1:
        raise _SheetError(f"{path} has data in the sheets [{listed(p.title for p in filled)}]. Name one with --sheet.")

    def shown(cell: object) -> object:
        """A number formatted with leading zeros is a code, and is kept as Excel displays it."""
        value, pattern = getattr(cell, "value", None), getattr(cell, "number_format", "")
        padded = isinstance(value, int) and len(pattern) > 1 and set(pattern) == {"0"}
        return str(value).zfill(len(pattern)) if padded else value

    rows = [[shown(cell) for cell in row] for row in chosen[0].iter_rows()]
    return pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object)


def _read_typed(library: ModuleType, path: Path) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        frame = pd.read_parquet(path)
        return frame.reset_index(drop=frame.index.names == [None]).rename(columns=str)
    if suffix == ".dta":
        return library.read_dta(str(path), apply_value_formats=True)[0]
    return (library.read_xport if suffix == ".xpt" else library.read_sas7bdat)(str(path))[0]
