"""Regret on censored times with each time model right ("lognormal") and wrong ("constant": no covariates)."""

from __future__ import annotations

import pandas as pd

from benchmarks.harness import grid, study
from benchmarks.regret import trial

MODELS = ["lognormal", "constant"]
CELLS = grid(
    20,
    design=["survival, light", "survival, heavy"],
    outcome_model=MODELS,
    censoring_model=MODELS,
    n=[500, 2000, 8000],
    tau=[0.25],
    method=["default"],
)


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    results = results.replace({"lognormal": "right", "constant": "wrong"})
    regret = results.pivot_table("regret", ["design", "outcome_model", "censoring_model"], "n", sort=False)
    return {"survival": regret.map("{:.4f}".format).rename(columns="n {}".format)}


if __name__ == "__main__":
    study("survival", __doc__, trial, CELLS, report)
