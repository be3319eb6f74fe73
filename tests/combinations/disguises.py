"""The same study told in another way. Each disguise leaves the best advice as it was."""

from dataclasses import replace

import numpy as np
import pandas as pd

# These sort in another order than the names that they replace.
NEW_NAMES = {"usual": "A", "surgery": "B", "drug": "C"}


def _changed(study, settings=None, **data):
    return replace(study, data={**study.data, **data}, settings={**study.settings, **(settings or {})})


def negated(study):
    y = study.data["y"]
    if "event" in study.data:  # A censored time has no negative.
        return study
    settings = {"greater_is_better": not study.settings["greater_is_better"]}
    settings.update({"tau": 1 - study.settings["tau"]} if "tau" in study.settings else {})
    if isinstance(y.dtype, pd.CategoricalDtype):
        return _changed(study, settings, y=y.cat.reorder_categories(y.cat.categories[::-1]))
    settings.update({name: -study.settings[name] for name in ("floor", "threshold") if name in study.settings})
    return _changed(study, settings, y=-y)


def arms_renamed(study):
    def renamed(by_arm):
        if isinstance(by_arm, list):
            return [each and renamed(each) for each in by_arm]
        return {NEW_NAMES[arm]: value for arm, value in by_arm.items()}

    data = {"treatment": study.data["treatment"].map(NEW_NAMES)}
    if "propensity" in study.data:
        data["propensity"] = study.data["propensity"].rename(columns=NEW_NAMES)
    named = [name for name in ("ruled_out", "treatment_cost") if name in study.settings]
    return _changed(study, {name: renamed(study.settings[name]) for name in named}, **data)


def columns_reversed(study):
    return _changed(study, X=study.data["X"].iloc[:, ::-1])


def in_other_units(study):
    X, y, settings = study.data["X"], study.data["y"], {}
    X = X.assign(marker=1000 * X["marker"] + 5, age=12 * X["age"])
    if "budget" in study.settings:
        X, settings["budget"] = X.assign(price=100 * X["price"]), 100 * study.settings["budget"]
    if y.dtype == float and (y.dropna() % 1).any():  # Counts and categories have no units.
        y = 30 * y
        for name in {"floor", "threshold", "horizon", "decision_times"} & set(study.settings):
            settings[name] = (30 * np.array(study.settings[name])).tolist()
    return _changed(study, settings, X=X, y=y)


def in_single_precision(study):
    X, y = study.data["X"], study.data["y"]
    narrow = X.astype(dict.fromkeys(X.select_dtypes(float), np.float32))
    return _changed(study, X=narrow, y=y.astype(np.float32) if y.dtype == float else y)
