"""From the options that name columns, to the table and the arguments of ``fit``."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import pandas as pd

from sclearn_torch.data.encoder import Encoder
from sclearn_torch.data.inputs import listed
from sclearn_torch.files.delimited import Wanted
from sclearn_torch.files.tables import Table, read_table

# The API's name for an input, and the option that gives its column.
ROLES = {"y": "outcome", "treatment": "treatment", "event": "event", "sample_weight": "weight", "groups": "groups"}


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
    wanted = Wanted(verbatim, names, only, options.missing)
    return read_table(
        options.data, encoding=options.encoding, decimal=options.decimal, sheet=options.sheet, wanted=wanted
    )


def read_for(
    encoder: Encoder,
    options: Namespace,
    identifiers: list[str],
    only: Collection[str] | None,
    codes: Collection[str] = (),
) -> Table:
    """For a fitted rule, whose categories and marks for missing hold here too."""
    options.missing = [*encoder.missing_marks, *options.missing]
    categorical = {column.name for column in encoder.columns if column.levels is not None}
    return read(options, identifiers, {*categorical, *codes}, only)


def as_fitted(table: Table, encoder: Encoder, options: Namespace) -> pd.DataFrame:
    """A rule's columns, each of the kind that it had in fit."""
    levels = {column.name: column.levels for column in encoder.columns if column.levels is not None}
    X = table.typed(encoder.names, levels, options.missing, numeric=set(encoder.names) - set(levels))
    for name, known in levels.items():
        # A cell that spells a known category is that category, even if it looks like a number, a label's code or NA.
        codes, cells = pd.factorize(table.cells[name])
        texts = [f"{cell:g}" if isinstance(cell, float) else str(cell).strip() for cell in cells]
        spelt = pd.Series(
            [text if text in known and text not in options.missing else None for text in (*texts, None)], dtype=object
        )
        own = X[name].astype(object).groupby(codes).first().reindex([*range(len(cells)), -1]).to_numpy()
        X[name] = spelt.where(spelt.notna() & ~pd.Series(own).isin(known), own).to_numpy()[codes]
    return X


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
    columns = table.typed(measured.values(), missing=options.missing, numeric=numeric)
    study: dict[str, Any] = {argument: columns[name] for argument, name in measured.items()}
    if options.groups is not None:
        table.require([options.groups])
        groups = table.as_typed(options.groups).astype("string").str.strip()
        study["groups"] = groups.mask(groups.isin(["", "NA"])).astype(object)
    if options.propensity is not None and "propensity" not in study:
        study["propensity"] = _propensity(options.propensity, study["treatment"])
    if options.outcome_levels or levels_in_fit:
        study["y"] = _graded(study["y"], table, options, levels_in_fit)
    return study, list(named.values())


def _graded(y: pd.Series, table: Table, options: Namespace, known: list[Any] | None) -> pd.Series:
    """By its text, or by its labels where it has them."""
    text = y.map(lambda value: f"{value:g}" if isinstance(value, float) else str(value), na_action="ignore")
    labelled = y.map(table.labels.get(options.outcome, {})).astype(object)
    spelt = {*text.dropna(), *labelled.dropna()}
    levels = names_in([options.outcome_levels], spelt) if options.outcome_levels else list(map(str, known or []))
    text = labelled.where(labelled.isin(levels), text).rename(y.name)
    if unknown := sorted(set(text.dropna()) - set(levels)):
        raise ValueError(f"Column {options.outcome!r} holds {listed(unknown)}. Add these to --outcome-levels.")
    return text.astype(pd.CategoricalDtype(levels, ordered=True))


def arm_pairs(text: str, treatment: pd.Series, columns: Collection[str]) -> list[tuple[Any, str]]:
    """From pairs such as A=0.6,B=price. An arm's name, and that of one of the ``columns``, may hold commas."""
    arms = {f"{arm:g}" if isinstance(arm, float) else str(arm): arm for arm in treatment.dropna().unique().tolist()}
    arms.update({str(arm): arm for arm in arms.values()})
    pairs, parts = [], text.split(",")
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


def _propensity(text: str, treatment: pd.Series) -> float | dict[Any, float]:
    try:
        return {arm: float(chance) for arm, chance in arm_pairs(text, treatment, [])} if "=" in text else float(text)
    except ValueError:
        raise ValueError(f"--propensity must be a column, a number, or pairs like A=0.6,B=0.4, not {text!r}.") from None
