"""``fit``, ``predict`` and ``evaluate``: from parsed options to calls of the API."""

from __future__ import annotations

import sys
from argparse import Namespace
from typing import Any

import pandas as pd

import sclearn_torch
from sclearn_torch.cli.output import check_output, write_table
from sclearn_torch.data.encoder import Encoder
from sclearn_torch.data.inputs import listed
from sclearn_torch.data.tables import Table, read_table


def fit(options: Namespace) -> None:
    check_output(options.output, [options.data], table=False)
    table = _read(options)
    study, roles = _study(table, options)
    table.require([*options.exclude, *options.categorical])
    if clash := [name for name in options.covariates if name in roles]:
        raise ValueError(f"--covariates names {listed(clash)}, which has another role. Leave it out.")
    chosen = options.covariates or [name for name in table.cells.columns if name not in roles]
    X = table.typed([name for name in chosen if name not in options.exclude], options.categorical, options.missing)
    model = sclearn_torch.SCLearner(
        options.tau,
        options.kernel,
        outcome=options.outcome_type,
        greater_is_better=not options.lower_is_better,
        device=options.device,
        random_state=options.seed,
        algorithm="published" if options.published else "adaptive",
        penalty=options.penalty,
        progress=sys.stderr.isatty(),
    )
    model.fit(X, **study).set_params(progress=True).save(options.output)
    print(model.summary())
    print(f"\nCovariates, all taken to be measured before treatment: {', '.join(X.columns)}")


def predict(options: Namespace) -> None:
    check_output(options.output, [options.data, options.rule], table=True)
    model, table = sclearn_torch.load(options.rule), _read(options)
    rules, stage = model._result.rules, options.stage
    if stage not in range(len(rules)) and (stage is not None or len(rules) > 1):
        raise ValueError(f"--stage must be given as a number from 0 to {len(rules) - 1} for this rule.")
    table.require(options.id)
    if "recommended" in options.id:
        raise ValueError("--id names 'recommended', which is the column that predict writes. Rename it in the table.")
    X = _covariates(table, rules[stage or 0].encoder, options)
    advice = model.predict(X, stage=stage) if len(rules) > 1 else model.predict(X)
    # SAS and Stata hold whole numbers as floats, which would gain a ".0".
    write_table(table.cells[options.id].convert_dtypes(infer_objects=False).assign(recommended=advice), options.output)


def evaluate(options: Namespace) -> None:
    check_output(options.output, [options.data, options.rule], table=True)
    model, table = sclearn_torch.load(options.rule), _read(options)
    if len(model._result.rules) > 1:
        raise ValueError("A rule with several stages is not supported by this command. Use evaluate in Python.")
    X, (study, _) = _covariates(table, model._result.rules[0].encoder, options), _study(table, options)
    if hasattr(model, "progress"):
        model.set_params(progress=sys.stderr.isatty())
    function = sclearn_torch.cross_evaluate if options.cross else sclearn_torch.evaluate
    result = function(model, X, **study, tau=options.tau)
    print(result)
    if options.output is not None:
        write_table(result.to_frame().reset_index(), options.output)


def _read(options: Namespace) -> Table:
    return read_table(options.data, encoding=options.encoding, decimal=options.decimal, sheet=options.sheet)


def _covariates(table: Table, encoder: Encoder, options: Namespace) -> pd.DataFrame:
    """The rule's columns. A cell that spells a known category is that category, even if it looks like a number."""
    categorical = {column.name: column.levels for column in encoder.columns if column.levels is not None}
    X = table.typed(encoder.names, categorical, options.missing)
    for name, levels in categorical.items():
        text = table.cells[name].astype(str).str.strip()
        X[name] = X[name].astype(object).mask(text.isin(levels) & X[name].notna(), text)
    return X


def _study(table: Table, options: Namespace) -> tuple[dict[str, Any], list[str]]:
    """The arguments of ``fit`` other than X, and the columns that they took."""
    named = {"y": options.outcome, "treatment": options.treatment, "event": options.event}
    named["sample_weight"] = options.weight
    if options.propensity in table.cells.columns:
        named["propensity"] = options.propensity
    named = {argument: name for argument, name in named.items() if name is not None}
    if len(set(named.values())) < len(named):
        raise ValueError(f"One column is given two roles ({listed(named.values())}). Name a different one for each.")
    columns = table.typed(named.values(), missing=options.missing)
    study: dict[str, Any] = {argument: columns[name] for argument, name in named.items()}
    if options.propensity is not None and "propensity" not in study:
        study["propensity"] = _propensity(options.propensity, study["treatment"])
    if options.outcome_levels:
        text = study["y"].map(str, na_action="ignore")
        if unknown := sorted(set(text.dropna()) - set(options.outcome_levels)):
            raise ValueError(f"Column {options.outcome!r} holds {listed(unknown)}. Add these to --outcome-levels.")
        study["y"] = text.astype(pd.CategoricalDtype(options.outcome_levels, ordered=True))
    return study, list(named.values())


def _propensity(text: str, treatment: pd.Series) -> float | dict[Any, float]:
    try:
        if "=" not in text:
            return float(text)
        arms = {str(arm): arm for arm in treatment.dropna().unique()}
        pairs = [entry.rsplit("=", 1) for entry in text.split(",")]
        return {arms.get(label.strip(), label): float(chance) for label, chance in pairs}
    except ValueError:
        raise ValueError(f"--propensity must be a column, a number, or pairs like A=0.6,B=0.4, not {text!r}.") from None
