"""``fit``, ``predict`` and ``evaluate``: from parsed options to calls of the API."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd

import sclearn_torch
from sclearn_torch.cli.output import check_output, write_table
from sclearn_torch.cli.study import by_arm, names_in, read, read_for, spellings, study_of
from sclearn_torch.data.inputs import listed
from sclearn_torch.files.header import ROW_NAMES
from sclearn_torch.runtime.display import number


def fit(options: Namespace) -> None:
    check_output(options.output, [options.data], table=False)
    model = _estimator(options)
    table = read(options, options.exclude, spellings(options.categorical), spellings(options.covariates) or None)
    covariates, exclude, categorical = (
        names_in(texts, table.columns) for texts in (options.covariates, options.exclude, options.categorical)
    )
    study, roles = study_of(table, options)
    if absent := [name for name in (*exclude, *categorical) if name not in table.columns]:
        table.require(absent)
    if clash := [name for name in covariates if name in roles and name != options.groups]:
        raise ValueError(f"--covariates names {listed(clash)}, which has another role. Leave it out.")
    if ROW_NAMES in table.cells and not covariates and table.cells[ROW_NAMES].is_unique:
        exclude.append(ROW_NAMES)
    chosen = covariates or [name for name in table.columns if name not in roles]
    X = table.typed([name for name in chosen if name not in exclude], categorical, options.missing)
    if options.cost is not None:
        model.set_params(treatment_cost=_costs(options.cost, study["treatment"]))
    if options.floor is not None:
        model.set_params(floor=options.floor.strip() if options.outcome_levels else _floor(options.floor))
    model.fit(X, **study).set_params(progress=True)
    (rule,), marks = model._fit.rules, tuple(table.codes_for(options.missing))
    model._fit = replace(model._fit, rules=[replace(rule, encoder=replace(rule.encoder, missing_marks=marks))])
    model.save(options.output)
    print(model.summary())
    print(f"\nCovariates, all taken to be measured before treatment: {', '.join(X.columns)}")


def _estimator(options: Namespace) -> Any:
    """A setting that the chosen estimator lacks is refused by its option's name."""
    name = (
        "TreeLearner" if options.tree is not None else "MeanLearner" if options.mean or options.floor else "SCLearner"
    )
    model = getattr(sclearn_torch, name)(
        outcome=options.outcome_type,
        greater_is_better=not options.lower_is_better,
        device=options.device,
        random_state=options.seed,
        missing_outcome=options.missing_outcome or "error",
        progress=sys.stderr.isatty(),
    )
    chosen = {
        "--tau": ("tau", options.tau),
        "--kernel": ("kernel", options.kernel),
        "--penalty": ("penalty", options.penalty),
        "--published": ("algorithm", "published" if options.published else None),
        "--tree": ("max_depth", options.tree),
        "--mean or --floor": ("floor", options.floor or options.mean or None),
        "--cost": ("treatment_cost", options.cost),
        "--budget": ("budget", options.budget),
    }
    for option, (setting, value) in chosen.items():
        if value is not None and setting not in model.get_params():
            raise ValueError(
                f"{option} cannot be combined with {'--tree' if name == 'TreeLearner' else '--mean'}. Leave one out."
            )
        if value is not None and setting not in ("floor", "treatment_cost"):  # These two are read against the table.
            model.set_params(**{setting: value})
    return model


def _costs(text: str, treatment: pd.Series) -> dict[Any, float]:
    try:
        return by_arm(text, treatment)
    except ValueError:
        raise ValueError(f"--cost must be pairs of an arm and its cost, like drug=1,surgery=8, not {text!r}.") from None


def _floor(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--floor must be a number, or one of --outcome-levels, not {text!r}.") from None


def predict(options: Namespace) -> None:
    check_output(options.output, [options.data, options.rule], table=True)
    model, stage = sclearn_torch.load(options.rule), options.stage
    rules = model._result.rules
    if stage not in range(len(rules)) and (stage is not None or len(rules) > 1):
        raise ValueError(f"--stage must be given as a number from 0 to {len(rules) - 1} for this rule.")
    table, X = read_for(rules[stage or 0].encoder, options, options.id)
    identifiers = names_in(options.id, table.columns)
    table.require(identifiers)
    if "recommended" in identifiers:
        raise ValueError("--id names 'recommended', which is the column that predict writes. Rename it in the table.")
    advice = model.predict(X, stage=stage) if len(rules) > 1 else model.predict(X)
    columns = {name: table.as_typed(name) for name in identifiers}
    write_table(pd.DataFrame({**columns, "recommended": advice}, copy=False), options.output)


def evaluate(options: Namespace) -> None:
    check_output(options.output, [options.data, options.rule], table=True)
    check_output(options.report, [options.data, options.rule, options.output], table=False)
    model = sclearn_torch.load(options.rule)
    if len(model._result.rules) > 1:
        raise ValueError("A rule with several stages is not supported by this command. Use evaluate in Python.")
    table, X = read_for(model._result.rules[0].encoder, options, [])
    study, _ = study_of(table, options, model._result.labels)
    if options.by is not None:
        study["by"] = table.typed([options.by], [options.by], options.missing)[options.by]
    if hasattr(model, "progress"):
        model.set_params(progress=sys.stderr.isatty())
    function = sclearn_torch.cross_evaluate if options.cross else sclearn_torch.evaluate
    result = function(model, X, **study, tau=options.tau, missing_outcome=options.missing_outcome)
    bounds = None if options.odds_ratio is None else result.sensitivity(options.odds_ratio)
    print(result)
    if bounds is not None:
        print(f"\nBounds on the quantile under a hidden confounder of odds ratio {options.odds_ratio:g}:")
        print(bounds.map(number).rename_axis(None).to_string())
    if options.output is not None:
        frame = result.to_frame()
        if result.subgroups is not None:
            frame = pd.concat([pd.concat({"(all)": frame}, names=[options.by]), result.subgroups])
        write_table(frame.reset_index(allow_duplicates=True), options.output)
    if options.report is not None:
        result.to_html(options.report)
