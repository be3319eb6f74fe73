"""Delimited text as a table of strings: its encoding, its separator and where its header stands."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from itertools import islice
from pathlib import Path

import pandas as pd

from sclearn_torch.data.inputs import listed

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A space comes last: it counts only where nothing else splits the rows.
_SEPARATORS = ("\t", ";", ",", "|", " ")
_PROBED_ROWS = 200


def read_delimited(path: Path, encoding: str | None) -> tuple[pd.DataFrame, str | None]:
    """The cells, and the decimal mark if the file settles it."""
    text = _decode(path, encoding).removeprefix("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's way of naming the separator.
    if declared:
        text = text[declared.end() - 1 :]
    separator = declared[1] if declared else _find_separator(text)
    if separator == " ":
        text = re.sub(r" +$", "", text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        records = dict(zip(iter(lambda: reader.line_num + 1, None), reader, strict=False))  # By their first line.
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}. Look for a stray quotation mark.") from None
    lengths = pd.Series({line: len(record) for line, record in records.items()}, dtype=int)
    width = max(map(len, records.values()), default=0)
    padded = [record + [""] * (width - len(record)) for record in records.values()]
    cells = under_header(pd.DataFrame(padded, index=lengths.index, dtype=object), str(path))
    lengths = lengths.loc[cells.index]
    if (short := lengths < len(cells.columns)).any():
        raise ValueError(
            f"{path}, line {short.idxmax()}: {lengths[short].iloc[0]} cells where the header has "
            f"{len(cells.columns)}. Complete the row, or delete it if it is a note or a total."
        )
    return cells.reset_index(drop=True), _decimal_mark(cells, separator)


def under_header(grid: pd.DataFrame, source: str) -> pd.DataFrame:
    """The rows below the header, named by it. Titles above it, and empty rows and columns, are passed over."""
    filled = grid.notna() & grid.apply(lambda column: column.astype(str).str.strip() != "")
    grid, filled = grid[filled.any(axis=1)], filled[filled.any(axis=1)]
    if len(grid) < 2:
        raise ValueError(f"{source} has no rows of data. It needs a header and a row per patient.")
    counts = filled.head(_PROBED_ROWS).sum(axis=1)
    # A title fills few cells. A header fills them all, but for the one above R's and pandas's row names.
    usual = counts.quantile(0.75, interpolation="higher")
    start = int((counts >= max(usual - 1, min(usual, 2))).argmax())
    header = [
        unicodedata.normalize("NFC", str(name)).strip() if named else ""
        for name, named in zip(grid.iloc[start], filled.iloc[start], strict=True)
    ]
    body, filled = grid.iloc[start + 1 :], filled.iloc[start + 1 :]
    if body.empty:
        raise ValueError(f"{source} has a header and no rows of data. Add a row per patient.")
    if pd.to_numeric(pd.Series(header).str.replace(",", "."), errors="coerce").notna().mean() >= 0.5:
        raise ValueError(f"{source} has no header: its first row is {listed(header)}. Add a row of column names.")
    for position, name in enumerate(header):
        if not name and filled.iloc[:, position].any():
            if position:
                raise ValueError(
                    f"{source}, line {filled.iloc[:, position].idxmax()}: cell {position + 1} has no header. "
                    "Name every column, and quote cells that hold the separator (decimal commas, for example)."
                )
            header[0] = "Unnamed: 0"
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise ValueError(f"{source} has more than one column named {listed(repeated)}. Rename the extra ones.")
    if (again := (body == grid.iloc[start]).loc[:, [bool(name) for name in header]].all(axis=1)).any():
        raise ValueError(f"{source}, line {again.idxmax()}: the header stands there again. Delete that row.")
    return body.set_axis(header, axis=1).drop(columns="", errors="ignore")


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook, Parquet or compressed file, not text. Unpack it, or mend its suffix.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding or "utf-8")
    remedy = "Name its encoding, for example --encoding cp1252 or utf-16-le, or save it as UTF-8."
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is not known. Use a name such as utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path} is not {encoding} text (line {line}). {remedy}") from None
    if "\0" in text:
        raise ValueError(f"{path} is not {encoding} text: it holds zero bytes. {remedy}")
    return text


def _find_separator(text: str) -> str:
    """The one that cuts the most rows into the same number of cells; a decimal comma cannot, as the header has none."""
    head = text[:200_000]

    def agreement(separator: str) -> int:
        try:
            reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
            widths = Counter(len(record) for record in islice(reader, _PROBED_ROWS) if "".join(record).strip())
        except csv.Error:
            return 0
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return count if width > 1 and 2 * count >= widths.total() else 0

    best = max(_SEPARATORS[:-1], key=agreement)
    spaces = agreement(" ")
    return " " if spaces > 1.5 * agreement(best) else best


def _decimal_mark(cells: pd.DataFrame, separator: str) -> str | None:
    """A number such as 0,5 or 12.75 settles it for the file; 1,234 could be either."""
    sample = cells.head(5000).melt(value_name="\0")["\0"].astype(str).str.strip()
    decisive = r"[-+]?(0M\d+|\d*M(\d\d?|\d{4,})|\d{4,}M\d+)"
    seen = [mark for mark in ".," if sample.str.fullmatch(decisive.replace("M", f"[{mark}]")).any()]
    if len(seen) == 1:
        return seen[0]
    return "." if separator == "," and not seen else None
