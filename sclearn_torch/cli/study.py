"""From the options that name columns, to the table and the arguments of ``fit``."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Collection
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from sclearn_torch.data.inputs import as_numbers, listed, plain
from sclearn_torch.data.marks import is_marked
from sclearn_torch.files.cells import MISSING
from sclearn_torch.files.delimited import Wanted
from sclearn_torch.files.tables import Table, read_table
from sclearn_torch.runtime.display import exact
from sclearn_torch.runtime.messages import ColumnName
from sclearn_torch.runtime.reporting import warn

# The API's name for an input, and the option that gives its column.
ROLES = {"y": "outcome", "treatment": "treatment", "event": "event", "sample_weight": "weight", "groups": "groups"}
# Names of outcomes to which "yes" is the bad answer.
_ADVERSE = re.compile(r"(?i)d(ied|ead|eath|th)|mortal|relaps|recur|readm|fail|toxic|adverse|stroke|infect|bleed")


def spellings(texts: list[str]) -> set[str]:
    """Every name that these lists could hold, since a name may itself hold commas."""
    parts = [text.split(",") for text in texts]
    return {",".join(each[i:j]).strip() for each in parts for j in range(len(each) + 1) for i in range(j)}


def names_in(texts: list[str], known: Collection[str]) -> list[str]:
    """Names are separated by commas, but the longest run that is a ``known`` name is one."""
    names = []
    for parts in (text.split(",") for text in texts):
        while parts:
            count = next((j for j in range(len(parts), 0, -1) if ",".join(parts[:j]).strip() in known), 1)
            names.append(",".join(parts[:count]).strip())
            del parts[:count]
    return list(filter(None, names))


def read(options: Namespace, identifiers: list[str], verbatim: Collection[str], only: Collection[str] | None) -> Table:
    """``only`` lists the covariates, where they are known beforehand."""
    names = spellings([*identifiers, getattr(options, "groups", None) or ""])
    if only is not None:
        only = {*only, *names, *(getattr(options, role, None) or "" for role in (*ROLES.values(), "propensity", "by"))}
        only |= columns_after_equals([getattr(options, "propensity", None) or ""])
    wanted = Wanted(verbatim, names, only, options.missing)
    return read_table(
        options.data, encoding=options.encoding, decimal=options.decimal, sheet=options.sheet, wanted=wanted
    )


def study_of(
    table: Table, options: Namespace, levels_in_fit: list[Any] | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The arguments of ``fit`` other than X, and the columns that they took."""
    named = {argument: getattr(options, option) for argument, option in ROLES.items()}
    if options.propensity in table.columns:
        named["propensity"] = options.propensity
    named = {argument: name for argument, name in named.items() if name is not None}
    if len(set(named.values())) < len(named):
        raise ValueError(f"One column is given two roles ({listed(named.values())}). Name a different one for each.")
    measured = {argument: name for argument, name in named.items() if argument != "groups"}
    numeric = [name for argument, name in measured.items() if argument != "treatment"]
    as_typed = ({options.event} & spellings(options.categorical)) - set(table.labels)
    columns = table.typed(measured.values(), as_typed, options.missing, set(numeric) - as_typed)
    study: dict[str, Any] = {argument: columns[name] for argument, name in measured.items()}
    if options.groups is not None:
        table.require([options.groups])
        groups = table.as_typed(options.groups).astype("string").str.strip()
        labels = table.cells[options.groups].map(table.labels.get(options.groups, {})).astype(object)
        is_missing = groups.isin(MISSING) | is_marked(groups, options.missing) | is_marked(labels, options.missing)
        study["groups"] = groups.mask(is_missing).astype(object)
    taken = list(named.values())
    if options.propensity is not None and "propensity" not in study:
        study["propensity"], columns_of_chances = _propensity(table, options, study["treatment"])
        taken += columns_of_chances
    if options.outcome_levels or levels_in_fit:
        study["y"] = _graded(study["y"], table, options, levels_in_fit)
    return study, taken


def value_labels(table: Table, options: Namespace, y: pd.Series) -> list[list[Any]] | None:
    """What the file calls the codes of an outcome that is read as numbers."""
    labels = table.labels.get(options.outcome, {})
    if isinstance(y.dtype, pd.CategoricalDtype):
        return None
    return [[plain(code), labels[code]] for code in sorted(y.dropna().unique()) if code in labels] or None


def warn_if_seeking_yes(name: str, y: pd.Series, labels: list[list[Any]] | None, lower_is_better: bool) -> None:
    """Files often code yes as 1 and no as 2, so a lower value need not mean fewer deaths."""
    is_graded = isinstance(y.dtype, pd.CategoricalDtype)
    names = list(y.cat.categories) if is_graded else [label for _, label in labels or []]
    if sorted(str(each).strip().casefold() for each in names) != ["no", "yes"]:
        return
    sought = names[0 if lower_is_better else -1]
    if sought.strip().casefold() == "yes" and (lower_is_better or _ADVERSE.search(name)):
        order = "its codes" if not is_graded else "--outcome-levels"
        remedy = "without" if lower_is_better else "with"
        warn(
            ColumnName(name),
            f" runs from {names[0]!r} to {names[1]!r} by {order}, so the rule seeks {sought!r}. If that is the bad "
            f"outcome, fit it {remedy} --lower-is-better.",
        )


def _graded(y: pd.Series, table: Table, options: Namespace, known: list[Any] | None) -> pd.Series:
    """By its text, or by its labels where it has them."""
    text = y.map(exact, na_action="ignore")
    labelled = y.map(table.labels.get(options.outcome, {})).astype(object)
    spelt = {*text.dropna(), *labelled.dropna()}
    levels = names_in([options.outcome_levels], spelt) if options.outcome_levels else list(map(str, known or []))
    text = labelled.where(labelled.isin(levels), text).rename(y.name)
    if unknown := sorted(set(text.dropna()) - set(levels)):
        raise ValueError(f"Column {options.outcome!r} holds {listed(unknown)}. Add these to --outcome-levels.")
    return text.astype(pd.CategoricalDtype(levels, ordered=True))


def arm_pairs(text: str, treatment: pd.Series, columns: Collection[str]) -> list[tuple[Any, str]]:
    """From pairs such as A=0.6,B=price. An arm's name, and that of one of the ``columns``, may hold commas."""
    arms = {exact(arm): arm for arm in treatment.dropna().unique().tolist()}
    arms.update({str(arm): arm for arm in arms.values()})
    pairs = []
    parts = text.split(",")
    while parts:
        runs = [",".join(parts[: count + 1]) for count in range(len(parts))]
        splits = [(run[:at].strip(), run[at + 1 :].strip(), run) for run in runs for at in _equals_signs(run)]
        if not splits:
            raise ValueError(text)
        with_column = [split for split in splits if split[0] in arms and split[1] in columns]
        shortest = [split for split in splits if split[2] == splits[0][2]]
        label, value, run = (with_column or shortest)[-1]
        pairs.append((arms.get(label, label), value))
        del parts[: runs.index(run) + 1]
    return pairs


def columns_after_equals(texts: list[str]) -> set[str]:
    """Every name of a column that these pairs could hold."""
    return spellings([text[at + 1 :] for text in texts for at in _equals_signs(text)])


def _equals_signs(text: str) -> list[int]:
    return [at for at, character in enumerate(text) if character == "="]


def _propensity(table: Table, options: Namespace, treatment: pd.Series) -> tuple[Any, list[str]]:
    """The known chances, and the columns that they took. One arm may be left out, and has the rest."""
    text = options.propensity
    try:
        if "=" not in text:
            return float(Fraction(text)), []
        pairs = dict(arm_pairs(text, treatment, table.columns))
        columns = [value for value in pairs.values() if value in table.columns]
        chances: dict[Any, Any] = {arm: float(Fraction(v)) for arm, v in pairs.items() if v not in columns}
    except (ValueError, ZeroDivisionError):
        raise ValueError(
            f"--propensity must be a column, a number, or pairs like A=1/3,B=2/3 or A=COLUMN, not {text!r}."
        ) from None
    by_row = table.typed(columns, missing=options.missing, numeric=columns)
    chances.update({arm: as_numbers(by_row[v], "propensity") for arm, v in pairs.items() if v in columns})
    others = [arm for arm in treatment.dropna().unique().tolist() if arm not in chances]
    if len(others) == 1:
        chances[others[0]] = np.clip(1 - sum(chances.values()), 0, 1)
    return chances, columns
