"""How many patients get an arm that is worse for them at every quantile, by over a standard deviation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import METHODS, Cell, grid, seed_of, study
from sclearn_torch import DynamicSCLearner
from sclearn_torch.datasets.design import Array

TAU = 0.25


def _gains(x: Array, n_arms: int) -> Array:
    """Each arm's effect. The largest are far above the threshold, where the quantile does not see them."""
    second = np.where(x[:, 0] > 0.3, 2.0, 1.5 * x[:, 1] - 0.5)
    return np.column_stack([np.zeros(len(x)), second, np.where(x[:, 2] > 0.5, 3.5, -1.0)][:n_arms])


def harmed(design: str, n: int, seed: int, **settings: Any) -> float:
    rng, n_arms = np.random.default_rng(seed), 3 if design == "three arms" else 2
    x, test, arm = rng.normal(size=(n, 3)), rng.normal(size=(20_000, 3)), rng.integers(n_arms, size=n)
    y, event = 3 * x[:, 0] + _gains(x, n_arms)[np.arange(n), arm] + rng.normal(size=n), None
    if design == "censored":
        end = rng.normal(7, 4, n)
        y, event = np.exp(np.minimum(y, end) / 4), y <= end
    if design == "first of two stages":
        model = DynamicSCLearner(TAU, progress=False, **settings)
        model.fit([x, np.column_stack([x, arm])], y, [arm, rng.integers(2, size=n)], propensity=0.5)
        advice = model.predict(test, 0)
    else:
        model = METHODS["default"](TAU, **settings)
        advice = model.fit(x, y, arm, event=event, propensity=[1 / n_arms] * n_arms).predict(test)
    gains = _gains(test, n_arms)
    return float(np.mean(gains.max(axis=1) - gains[np.arange(len(test)), advice] > 1))


def trial(design: str, n: int, replication: int) -> Cell:
    return {"harmed": harmed(design, n, seed_of("harm", design, n, replication))}


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    table = results.pivot_table("harmed", "design", "n", sort=False).map("{:.1%}".format)
    return {"harm": table.rename(columns="n {:,}".format)}


if __name__ == "__main__":
    designs = ["two arms", "three arms", "censored", "first of two stages"]
    study("harm", __doc__, trial, [*grid(20, design=designs, n=[1000]), *grid(5, design=designs, n=[10_000])], report)
