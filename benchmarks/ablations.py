"""What each mechanism of the default algorithm contributes: the same trials with it on and with it off."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.designs import DESIGNS
from benchmarks.hard_tables import TRIALS, Trial
from benchmarks.harness import METHODS, Cell, grid, seed_of, study
from benchmarks.tables import TABLES, TAU, prognosis, record
from sclearn_torch.datasets.design import Array
from sclearn_torch.nuisance.families.continuous import Gaussian
from sclearn_torch.nuisance.families.times import LogNormal, PiecewiseHazards
from sclearn_torch.search.algorithms import ADAPTIVE


def _normal(n_columns: int) -> Callable[[int, np.random.Generator], Array]:
    return lambda n, rng: rng.normal(size=(n, n_columns))


def _table(name: str) -> Trial:
    return Trial(record, lambda x, arm: stats.norm(prognosis(x) + arm * TABLES[name].effects(x)))


_TRIALS = {
    **TRIALS,
    **{name: _table(name) for name in ("subgroups", "many small")},
    **{name: Trial(_normal(2), DESIGNS[name].law) for name in ("oscillating", "heavy tails", "skewed", "case 1")},
    "case 1, d=10": Trial(_normal(10), DESIGNS["case 1"].law),
    "the sickest gain": Trial(_normal(12), lambda x, arm: stats.norm(x.sum(axis=1) * (0.25 - 0.15 * arm))),
    "costs": Trial(_normal(4), lambda x, arm: stats.lognorm(1, scale=np.exp(1.5 * x[:, 0] + arm * x[:, 1] / 2))),
    "checkerboard": Trial(_normal(2), lambda x, arm: stats.norm(3 * (arm - 0.5) * np.sin(6 * x).prod(axis=1))),
}


class Ablation(NamedTuple):
    """One ablation. ``patches`` switch the mechanism off, by mapping names in the library to their replacements."""

    design: str
    n: int
    runs: int
    patches: dict[str, Any]


_NO_SMOOTH_TERMS = {"nuisance.model_selection.ALWAYS_CURVED": -1}
_FIXED_FREQUENCIES = replace(ADAPTIVE, tuning=replace(ADAPTIVE.tuning, learns_frequencies=False))
_NO_RISK_SCORE = {"nuisance.glm.design.Design._risk_score": lambda design, *_: design.risk}
ABLATIONS = {
    "the risk score": Ablation("the sickest gain", 400, 20, _NO_RISK_SCORE),
    "a rule on the summaries": Ablation("800 flags", 4000, 2, {"data.cohort.Stage.is_read_whole": False}),
    "smooth terms, on small cohorts": Ablation(
        "oscillating", 500, 20, {"nuisance.model_selection.is_large": lambda *_: True, **_NO_SMOOTH_TERMS}
    ),
    "smooth terms, beside the splines": Ablation("case 1, d=10", 1000, 20, _NO_SMOOTH_TERMS),
    "adaptive splines": Ablation("subgroups", 10_000, 3, {"nuisance.model_selection.is_large": lambda *_: False}),
    "their products": Ablation("subgroups", 10_000, 3, {"nuisance.splines.predictor._ROUNDS": 0}),
    "the perceptron": Ablation("smooth in indices", 20_000, 2, {"nuisance.splines.fitting._MOST_PERCEPTRONS": 0}),
    "ridge summaries": Ablation(
        "800 flags", 20_000, 2, {"nuisance.wide.is_confirmed_on_held_out": lambda *_: slice(0)}
    ),
    "hazards that cross": Ablation(
        "crossing hazards",
        3000,
        5,
        {
            "nuisance.fitting.LogNormal": lambda *given, cross: LogNormal(*given),
            "nuisance.fitting.PiecewiseHazards": lambda *given, cross: PiecewiseHazards(*given),
        },
    ),
    "errors of any shape": Ablation(
        "heavy tails", 500, 20, {"nuisance.fitting.AdaptiveErrors": Gaussian, "nuisance.fitting._ROWS_FOR_SKEW": np.inf}
    ),
    "a skewed likelihood": Ablation("skewed", 500, 20, {"nuisance.fitting._ROWS_FOR_SKEW": np.inf}),
    "a log-like scale": Ablation("costs", 500, 20, {"nuisance.fitting.Unskewed.matching": lambda *_: None}),
    "shrinkage of the residual": Ablation(
        "case 1", 500, 20, {"classification.hinge.Shrinkage.__call__": lambda *_: 1.0}
    ),
    "learned frequencies": Ablation(
        "many small", 20_000, 2, {"estimators.settings.ALGORITHMS": {"adaptive": _FIXED_FREQUENCIES}}
    ),
    "the scan for fine waves": Ablation(
        "checkerboard", 20_000, 5, {"classification.learned.Descent.reseed": lambda _: False}
    ),
}
CELLS = [cell for name, each in ABLATIONS.items() for cell in grid(each.runs, mechanism=[name], on=[True, False])]


def trial(mechanism: str, on: bool, replication: int) -> Cell:
    design, n, _, patches = ABLATIONS[mechanism]
    cohort = _TRIALS[design].sample(n, seed_of("ablations", design, n, replication))
    with ExitStack() as stack:
        for name, replacement in ({} if on else patches).items():
            stack.enter_context(patch(f"sclearn_torch.{name}", replacement))
        model = METHODS["default"](TAU).fit(cohort.X, cohort.y, cohort.treatment, event=cohort.event, propensity=0.5)
    return {"share": _TRIALS[design].share(model)}


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    shares = results.pivot_table("share", ["mechanism", "replication"], "on", sort=False)
    means = shares.groupby("mechanism", sort=False).mean()
    errors = (shares[True] - shares[False]).groupby("mechanism", sort=False).sem()
    table = {
        "design": {name: f"{each.design}, {each.n:,} rows" for name, each in ABLATIONS.items()},
        "with": means[True].map("{:.2f}".format),
        "without": means[False].map("{:.2f}".format),
        "error of the difference": errors.map("{:.2f}".format),
    }
    return {"ablations": pd.DataFrame(table, index=means.index)}


if __name__ == "__main__":
    study("ablations", __doc__, trial, CELLS, report)
