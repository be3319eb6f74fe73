"""One covariate column: decide what it is, then encode it alike in ``fit`` and ``predict``."""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sclearn_torch.data.inputs import as_decimals, listed
from sclearn_torch.data.ranges import Range, strangeness
from sclearn_torch.data.tails import Tails, Transform, learn_transform, mean_and_deviation
from sclearn_torch.runtime.display import exact
from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.messages import ColumnName, InputError, Message, Remedy
from sclearn_torch.runtime.reporting import warn

Feature = tuple[str, str, float, float]
MAX_LEVELS = 50
MAX_DECLARED_LEVELS = 200
IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|pid|pidnum|seqn|mrn|u?subjid|patid|ptid|patientid|subjectid|identifier)($|[\W_]))"
    r"|(?i:^(patient|subject|participant|record|row|index|unnamed: 0)([\W_]?(no|nr|num|number))?$)|[a-z]I[dD]$"
)
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?([ T].*)?|\d\d?[-/. ]?([A-Za-z]{3,9}|(?<!\d)\d\d?(?!\d))[-/., ]*\d\d(\d\d)?( .*)?"
)
_NEARLY_NUMBER = re.compile(r"[-+\u2212]?[$€£]?\s?\d[\d\s.,']*\s?[%€]?")
# An indicator's scale has a floor, which keeps the few members of a rare category from lying far from everyone else.
_LEAST_SCALE = 0.25
# An identifier is nearly unique among enough rows to tell. So few levels are categories however few the rows.
_ROWS_TO_JUDGE = 20
_NEARLY_UNIQUE = 0.9
_FEW_LEVELS = 10
_PROBED_VALUES = 5000
# Where fewer known values than this are expected, chance alone often leaves under half of them.
_KNOWN_TO_JUDGE = 10
# Standard deviations at which values are cut off, so that float32 can square them.
_HUGE = 1e12


class Reading(NamedTuple):
    """A column's numbers, or its categories' places among the fitted ones; NaN where missing or ``unseen`` in fit."""

    values: NDArray[np.float64]
    is_missing: NDArray[np.bool_]
    unseen: list[str]


@dataclass(frozen=True)
class Column:
    """How a column becomes standardised features: a number or one indicator per level, then one for "missing".

    ``features`` lists (kind, level, mean, scale), kind being "number", "level" or "missing". A constant gives none.
    """

    name: str
    levels: list[str] | None
    n_missing: int
    features: list[Feature] = field(default_factory=list)
    transform: Transform | None = None
    range: Range | None = None

    @property
    def feature_names(self) -> list[str]:
        number = self.name if self.transform is None else self.transform.formula(self.name)
        names = {"number": number, "level": f"{self.name}=", "missing": f"{self.name} is missing"}
        return [names[kind] + level for kind, level, _, _ in self.features]

    @property
    def is_measurement(self) -> bool:
        """Whether the first feature is a number with more than two values. All other features are indicators."""
        is_flag = self.range is not None and self.range.is_flag
        return bool(self.features) and self.features[0][0] == "number" and not is_flag

    def standardised(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """A numeric column's first feature, from values in the user's units."""
        _, _, mean, scale = self.features[0]
        return ((values if self.transform is None else self.transform(values)) - mean) / scale

    def as_number(self, standardised: NDArray[np.float64]) -> NDArray[np.float64]:
        """The inverse of ``standardised``."""
        _, _, mean, scale = self.features[0]
        values = standardised * scale + mean
        return values if self.transform is None else self.transform.inverse(values)

    def read(self, series: pd.Series) -> Reading:
        """Of a column that has features."""
        series = _written_out(series)
        if self.levels is None:
            values = _numbers(series, self.name)
            return Reading(values, np.isnan(values), [])
        codes, names = _levels(series)
        # A missing value's code, -1, takes the last entry.
        positions = [self.levels.index(name) if name in self.levels else np.nan for name in names]
        values = np.array([*positions, np.nan], dtype=np.float64)[codes]
        return Reading(values, codes < 0, [name for name in names if name not in self.levels])

    def check(self, reading: Reading) -> None:
        """Warn if new patients' values are unlike those in fit."""
        values, is_missing, unseen = reading
        n_missing = np.count_nonzero(is_missing)
        before = next((share for kind, _, share, _ in self.features if kind == "missing"), None)
        n_expected = 0.0 if before is None else (1 - before) * len(values)
        n_known = len(values) - n_missing
        if len(values) >= _ROWS_TO_JUDGE and n_expected >= _KNOWN_TO_JUDGE and n_known < n_expected / 2:
            warn(
                ColumnName(self.name),
                f" is missing in {n_missing} of {len(values)} rows, against {before:.0%} in fit. Check that it "
                "was read and joined as before.",
            )
        if unseen:
            warn(
                ColumnName(self.name),
                f" has categories not seen in fit ({listed(unseen)}) in "
                f"{np.isnan(values).sum() - n_missing} rows. They count as an average of the known categories.",
            )
        if n_missing and not self.n_missing:
            warn(ColumnName(self.name), f" was complete in fit but is missing in {n_missing} rows. They get its mean.")
        if self.features[0][0] == "number":
            known = values[~is_missing] if n_missing else values
            if odd := strangeness(known, self.range, self.transform, *self.features[0][2:]):
                warn(
                    ColumnName(self.name), f" {odd}. Check its units and its codes for missing: the advice is a guess."
                )

    def encode(self, reading: Reading, out: NDArray[np.float32]) -> None:
        """Write the features into ``out``. What is missing or unseen takes the training mean, which is zero."""
        values = reading.values if self.transform is None else self.transform(reading.values)
        is_unknown = np.isnan(values)
        for j, (kind, level, mean, scale) in enumerate(self.features):
            if kind == "missing":
                out[:, j] = (reading.is_missing - mean) / scale
                continue
            raw = values if self.levels is None else values == self.levels.index(level)
            out[:, j] = np.where(is_unknown, 0.0, ((raw - mean) / scale).clip(-_HUGE, _HUGE))


def learn_column(series: pd.Series, name: str, tails: Tails, group: Group) -> Column:
    series = _written_out(series)
    categorical = any(group.gather(_is_categorical(series, name)))
    n_rows, n_missing = group.add(len(series), int(series.isna().sum()))
    levels = transform = known = None
    if categorical:
        levels, features = _learn_levels(series, name, group)
    else:
        values = _numbers(series, name)
        values = values[~np.isnan(values)]
        (transform, features) = _learn_number(values, name, tails, group)
        known = Range.of(values, group)
    if n_missing == n_rows:
        warn(ColumnName(name), " is missing in every row, so the rule does not use it.")
    elif n_missing:
        features.append(_indicator("missing", "", n_missing / n_rows))
    return Column(name, levels, int(n_missing), features, transform, known)


def _written_out(series: pd.Series) -> pd.Series:
    """A sparse table is made dense one column at a time."""
    return series.sparse.to_dense() if isinstance(series.dtype, pd.SparseDtype) else series


def _indicator(kind: str, level: str, share: float) -> Feature:
    return kind, level, share, max(math.sqrt(share * (1 - share)), _LEAST_SCALE)


def _learn_number(
    values: NDArray[np.float64], name: str, tails: Tails, group: Group
) -> tuple[Transform | None, list[Feature]]:
    if len(values) >= _ROWS_TO_JUDGE and IDENTIFIER.search(name) and (values == values.round()).all():  # noqa: SIM102
        if len(np.unique(values)) > _NEARLY_UNIQUE * len(values):
            raise InputError(
                ColumnName(name),
                " looks like an identifier. ",
                Remedy.DROP_IT,
                ", or rename it if it is a measurement.",
            )
    transform = learn_transform(values, name, tails, group)
    mean, scale = mean_and_deviation(values if transform is None else transform(values), group)
    return transform, [("number", "", mean, scale)] if scale > 1e-13 * abs(mean) else []


def _learn_levels(series: pd.Series, name: str, group: Group) -> tuple[list[str], list[Feature]]:
    codes, names = _levels(series)
    counts: Counter[str] = Counter()
    most = MAX_DECLARED_LEVELS if isinstance(series.dtype, pd.CategoricalDtype) else MAX_LEVELS
    if len(names) <= most:
        for part in group.gather(list(zip(names, np.bincount(codes[codes >= 0]).tolist(), strict=True))):
            for level, count in part:
                counts[level] += count
    distinct = max(len(names), len(counts))
    if distinct > most or distinct > max(_FEW_LEVELS, counts.total() / 2):
        raise InputError(
            ColumnName(name),
            f" has {distinct} different values, so it looks like an identifier or free text. ",
            Remedy.DROP_IT,
            f", or group its values; a column of dtype 'category' may have up to {MAX_DECLARED_LEVELS} repeated ones.",
        )
    levels = sorted(counts)
    spellings = Counter(level.casefold() for level in levels)
    if twins := [level for level in levels if spellings[level.casefold()] > 1]:
        warn(ColumnName(name), f" has categories that differ only in case ({listed(twins)}). They are kept apart.")
    used = levels[1:] if len(levels) <= 2 else levels
    return levels, [_indicator("level", level, counts[level] / counts.total()) for level in used]


def _levels(series: pd.Series) -> tuple[NDArray[np.intp], list[str]]:
    """Codes (-1 for missing) and level names, under which 1, 1.0 and "1" are one level."""
    codes, uniques = pd.factorize(series)
    return codes, [exact(value).strip() for value in uniques]


def _is_categorical(series: pd.Series, name: str) -> bool:
    """Whether the column holds categories; what is neither categories nor numbers is refused."""
    if series.dtype.kind in "biuf":
        return False
    try:
        uniques = pd.Series(series.dropna().unique()[:_PROBED_VALUES], dtype=object)
    except TypeError:
        raise InputError(
            ColumnName(name), " holds lists or other containers. Give each value its own column."
        ) from None
    text = uniques.astype(str).str.strip()
    parsed = pd.to_numeric(text, errors="coerce").notna()
    temporal = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64, np.timedelta64)
    if any(isinstance(value, temporal) for value in uniques) or (text.str.fullmatch(_DATE) & ~parsed).mean() > 0.5:
        raise InputError(
            ColumnName(name), " holds dates or times. ", Remedy.DROP_IT, ", or turn it into a number such as an age."
        )
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    if all(isinstance(value, Real | np.bool_) for value in uniques):
        return False
    if parsed.all():
        coded = bool(text.str.match(r"0\d").any())
        if coded:
            warn(ColumnName(name), " has leading zeros, so it is read as codes. If it is a quantity, remove the zeros.")
        return coded
    numeric = parsed | text.str.fullmatch(_NEARLY_NUMBER)
    if numeric.mean() >= 0.5 or series.isin(uniques[numeric]).sum() > series.count() / 2:
        raise InputError(
            _stray_text(name, uniques[~parsed]), " If the column is categories, ", Remedy.DECLARE_CATEGORICAL, "."
        )
    return True


def could_be_mended(series: pd.Series) -> bool:
    """Of a column that cannot be read: whether it holds dates, numbers among stray text, or values that repeat."""
    text = series.dropna().astype(str).str.strip()
    if IDENTIFIER.search(str(series.name)) or text.nunique() < 2:
        return False
    is_dates = series.dtype.kind in "mM" or text.str.fullmatch(_DATE).mean() > 0.5
    return bool(is_dates or pd.to_numeric(text, errors="coerce").notna().mean() > 0.5 or text.nunique() < len(text) / 2)


def _stray_text(name: str, values: Any) -> Message:
    if signs := {sign for value in values[:_ROWS_TO_JUDGE] for sign in "%$€£" if sign in str(value)}:
        sign = min(signs)
        example = "43% as 43" if sign == "%" else f"{sign}43 as 43"
        remedy = f"Take out the {sign} signs, writing {example} in every table."
        return Message(ColumnName(name), f" holds {listed(values)}. {remedy}")
    stray = f" is numeric but holds {listed(values)}. Replace these with numbers, or "
    return Message(ColumnName(name), stray, Remedy.LEAVE_MISSING, ".")


def _numbers(series: pd.Series, name: str) -> NDArray[np.float64]:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu":
        return np.asarray(series.values, np.float64)
    if series.dtype.kind not in "biuf":
        original = series.astype(object)
        series = pd.to_numeric(original, errors="coerce")
        stray = series.isna() & original.notna()
        if stray.any() or series.dtype.kind == "c":
            raise InputError(_stray_text(name, original[stray if stray.any() else original.notna()].unique()))
    is_plain = isinstance(series.dtype, np.dtype)  # Only pandas' own types have another mark for missing.
    values = np.asarray(series.values, np.float64) if is_plain else series.to_numpy(np.float64, na_value=np.nan)
    if np.isinf(values).any():
        raise InputError(
            ColumnName(name),
            f" of X is infinite in {np.isinf(values).sum()} rows. Correct them, or ",
            Remedy.LEAVE_MISSING,
            ".",
        )
    return as_decimals(values)
