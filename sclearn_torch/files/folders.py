"""Read a folder of Parquet files as one table. Each process reads the needed columns of its share of the files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sclearn_torch.checks.files import files_were_skipped
from sclearn_torch.data.validation import listed
from sclearn_torch.files.delimited import Wanted
from sclearn_torch.files.limits import check_width
from sclearn_torch.runtime.memory import hand_back_freed_memory
from sclearn_torch.runtime.messages import ColumnName, InputError
from sclearn_torch.runtime.parallel.group import Group
from sclearn_torch.runtime.recording import record

_SUFFIX = ".parquet"
# Spark and pyarrow start the names of their bookkeeping files with these characters.
_HIDDEN = (".", "_")
# Spark and pyarrow give this name to the partition for a missing value.
_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# A column is not categorical if it has more than _MOST_VALUES distinct values in its first _PROBED_ROWS rows.
_MOST_VALUES = 200
_PROBED_ROWS = 5000
# Beyond this a float64 cannot hold every whole number, and would merge different identifiers.
_EXACT_IN_A_FLOAT = 2**53
_NESTED = "holds lists or other containers. Give each value its own column, or leave it out."


class Cells(NamedTuple):
    """The ``cells`` of the columns that were read, and the names of all ``columns`` in the file.

    ``faults`` says why a column cannot be used. The last ``n_borrowed`` rows are the example rows that the processes
    share (see ``example_rows``).
    """

    cells: pd.DataFrame
    columns: list[str]
    faults: dict[str, str]
    n_borrowed: int = 0


def read_parquet(path: Path, wanted: Wanted) -> Cells:
    table, columns, nested = _read_file(path, path.parent, wanted)
    return Cells(_as_frame(table), columns, dict.fromkeys(nested, _NESTED))


def read_folder(folder: Path, wanted: Wanted, group: Group) -> Cells:
    """Read this process's share of the Parquet files in a folder, in the order of their paths.

    A subfolder such as ``site=Leeds`` gives its files that column.
    """
    pyarrow = import_module("pyarrow")
    paths = _local_files(folder, group)
    tables, columns, nested = zip(*(_read_file(path, folder, wanted) for path in paths), strict=True)
    everyones = [pair for of_process in group.gather(list(zip(paths, columns, strict=True))) for pair in of_process]
    first_path, first_columns = everyones[0]
    for path, file_columns in everyones:
        if differing := sorted(set(file_columns) ^ set(first_columns)):
            raise ValueError(
                f"{path} and {first_path} differ in the columns {listed(differing)}. Keep only the files of one table "
                "in the folder."
            )

    categories = _categories(tables, group)

    def joined(parts: list[Any]) -> Any:
        try:
            return pyarrow.concat_tables(parts, promote_options="permissive")
        except pyarrow.ArrowException as error:
            raise ValueError(f"The files in {folder} differ in a column's type ({error}). Write them alike.") from None

    table = joined([_with_plain_text(each, keep=categories) for each in tables])
    del tables
    n_local = len(table)
    if group.distributed:
        # The examples come first in the schema, so that all processes order columns and categories alike.
        candidates = (column for column in table.columns if _has_few_values(column[:_PROBED_ROWS].to_pandas()))
        rows = example_rows((column.to_pandas() for column in candidates), n_local)
        examples = joined(group.gather(table.take(rows)))
        table = joined([examples.slice(0, 0), table, examples])
    n_borrowed = len(table) - n_local
    cells = _as_frame(table)
    del table
    for name, order in categories.items():
        cells[name] = cells[name].cat.set_categories(order)
    hand_back_freed_memory()
    faults = {name: _NESTED for of_process in group.gather(nested) for names in of_process for name in names}
    return Cells(cells, first_columns, faults, n_borrowed)


def _categories(tables: tuple[Any, ...], group: Group) -> dict[str, list[Any]]:
    """For each column that all files store as categories, the one order that agrees with every file's.

    A file may list only the categories that it holds. Arrow would put those that the first file lacks last.
    """
    types = import_module("pyarrow").types
    listings = [
        {
            field.name: (field.type.ordered, [chunk.dictionary.to_pylist() for chunk in table[field.name].chunks])
            for field in table.schema
            if types.is_dictionary(field.type)
        }
        for table in tables
    ]
    listings = [listing for of_process in group.gather(listings) for listing in of_process]
    categories = {}
    for name in (name for name in listings[0] if all(name in listing for listing in listings)):
        lists = [levels for listing in listings for levels in listing[name][1]]
        order = _only_order(lists)
        if order is None and any(listing[name][0] for listing in listings):
            raise InputError(
                ColumnName(name),
                " has ordered categories, but the files do not settle their order. Write every file with the same "
                "list of categories.",
            )
        categories[name] = order or sorted({level for levels in lists for level in levels})
    return categories


def _only_order(lists: list[list[Any]]) -> list[Any] | None:
    """The order of all values that keeps each list's; None if there is no such order, or several."""
    neighbours = {pair for levels in lists for pair in pairwise(levels)}
    sorter: TopologicalSorter[Any] = TopologicalSorter({level: () for levels in lists for level in levels})
    for earlier, later in neighbours:
        sorter.add(later, earlier)
    try:
        order = list(sorter.static_order())
    except CycleError:
        return None
    return order if neighbours.issuperset(pairwise(order)) else None


def _with_plain_text(table: Any, keep: dict[str, list[Any]]) -> Any:
    """Decode the categorical columns that are not in ``keep``, because some other file stores them as plain values."""
    types = import_module("pyarrow").types
    for position, field in enumerate(table.schema):
        if types.is_dictionary(field.type) and field.name not in keep:
            table = table.set_column(position, field.name, table[position].cast(field.type.value_type))
    return table


def _visible_files(folder: Path, entered: set[Path]) -> Iterator[Path]:
    """Yield the files under a folder that are not hidden, in the order of their paths.

    A link to a folder is followed, unless that folder was ``entered`` before.
    """
    entered.add(folder.resolve())
    for path in sorted(path for path in folder.iterdir() if not path.name.startswith(_HIDDEN)):
        if not path.is_dir():
            yield path
        elif path.resolve() not in entered:
            yield from _visible_files(path, entered)


def _local_files(folder: Path, group: Group) -> list[Path]:
    """Return the files that this process reads. Each process takes consecutive files of about equal total size."""
    visible = list(_visible_files(folder, set()))
    paths = [path for path in visible if path.suffix.lower() == _SUFFIX]
    if not paths:
        raise FileNotFoundError(f"There is no file that ends in {_SUFFIX} in the folder {folder}. Name a file.")
    record(files_were_skipped([str(path.relative_to(folder)) for path in visible if path not in paths], str(folder)))
    listings = group.gather([path.relative_to(folder) for path in paths])
    if any(listing != listings[0] for listing in listings):
        raise ValueError(f"The processes find different files in {folder}. Keep it in a folder that all see.")
    n_processes = len(listings)
    if len(paths) < n_processes:
        raise ValueError(f"{folder} has {len(paths)} files for {n_processes} processes. Start fewer, or split a file.")
    ends = np.array([path.stat().st_size for path in paths]).cumsum()
    cuts = [0]
    for rank in range(1, n_processes):
        nearest = int(np.abs(ends - ends[-1] * rank / n_processes).argmin()) + 1
        cuts.append(min(max(nearest, cuts[-1] + 1), len(paths) - n_processes + rank))
    return paths[cuts[group.rank] : [*cuts, len(paths)][group.rank + 1]]


def _read_file(path: Path, folder: Path, wanted: Wanted) -> tuple[Any, list[str], list[str]]:
    """Return the wanted columns as an Arrow table, the names of all columns, and the names of those that hold lists.

    The last are left blank in the table. pandas' notes on the file are dropped, since they hold for this file alone.
    """
    pyarrow = import_module("pyarrow")
    try:
        with import_module("pyarrow.parquet").ParquetFile(path) as file:
            schema = file.schema_arrow
            check_width(len(schema), str(path))
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
            index = [name for name in indexes if isinstance(name, str)]
            stored = [name for name in dict.fromkeys([*index, *schema.names]) if not name.startswith("__index_level_")]
            read = [name for name in stored if wanted.needs(name)]
            table = file.read(read or stored[:1]).replace_schema_metadata(None)
    except (pyarrow.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise ValueError(
            f"{path} cannot be read as a {_SUFFIX} file ({error}). Check it, or save it as CSV."
        ) from error
    for name, numbers in _range_indexes(indexes, len(table)).items():
        if name not in stored:
            table = table.add_column(0, name, pyarrow.array(numbers, pyarrow.int64()))
            stored.insert(0, name)
    for name, text in _partitions(path.relative_to(folder)).items():
        if name not in stored:
            table = table.append_column(name, pyarrow.repeat(pyarrow.scalar(text, pyarrow.string()), len(table)))
            stored.append(name)
    table, nested = _with_lists_blanked(table)
    return table, stored, nested


def _range_indexes(indexes: list[Any], n_rows: int) -> dict[str, range]:
    """Return each named index of evenly spaced numbers, which pandas stores only as its ends and its step."""
    named = [index for index in indexes if isinstance(index, dict) and index["name"] is not None]
    ranges = {str(index["name"]): range(index["start"], index["stop"], index["step"]) for index in named}
    return {name: numbers for name, numbers in ranges.items() if len(numbers) == n_rows}


def _partitions(path: Path) -> dict[str, str | None]:
    """Return the column and the value that each subfolder such as ``site=Leeds`` in the path names."""
    subfolders = [part.partition("=") for part in path.parts[:-1]]
    texts = {unquote(name): unquote(text) for name, sign, text in subfolders if sign}
    return {name: None if text == _MISSING_PARTITION else text for name, text in texts.items()}


def _with_lists_blanked(table: Any) -> tuple[Any, list[str]]:
    """Return the table with blanks in the columns that hold lists or other containers, and those columns' names."""
    pyarrow = import_module("pyarrow")
    nested = [field.name for field in table.schema if pyarrow.types.is_nested(field.type)]
    for name in nested:
        table = table.set_column(table.column_names.index(name), name, pyarrow.nulls(len(table)))
    return table, nested


def example_rows(columns: Iterable[pd.Series], n_rows: int) -> NDArray[np.int64]:
    """Return the positions of example rows that together show each value of each column that has few values.

    Every process reads the examples of all processes along with its local rows, and drops them afterwards. So all
    processes infer the same type for a column, and know every arm and status that an option may name.
    """
    rows = set(range(min(n_rows, 1)))
    for column in columns:
        if _has_few_values(column):
            rows.update(np.flatnonzero(~column.duplicated())[: _MOST_VALUES + 1].tolist())
    return np.array(sorted(rows), dtype=np.int64)


def _has_few_values(column: pd.Series) -> bool:
    return column.iloc[:_PROBED_ROWS].nunique(dropna=False) <= _MOST_VALUES


def _as_frame(table: Any) -> pd.DataFrame:
    """Convert an Arrow table to a DataFrame without a further copy of the values."""
    frame = table.to_pandas(split_blocks=True)
    types = import_module("pyarrow").types
    for field, column in zip(table.schema, table.columns, strict=True):
        # Whole numbers become floats if any is missing.
        if types.is_integer(field.type) and column.null_count and frame[field.name].abs().max() >= _EXACT_IN_A_FLOAT:
            frame[field.name] = pd.array(column.to_pylist(), "Int64" if field.type == "int64" else "UInt64")
    return frame
