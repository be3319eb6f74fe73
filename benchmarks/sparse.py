"""Two relevant covariates among 50, on 1,000 rows: what each rule keeps, and its regret."""

from __future__ import annotations

from typing import Any

import pandas as pd

from benchmarks.harness import Cell, grid, mean_and_error, study
from benchmarks.regret import fit, regret_of

TAU = 0.25
RULES: dict[str, tuple[str, dict[str, Any]]] = {
    "linear": ("sparse", {"kernel": "linear"}),
    "linear, lasso": ("sparse", {"kernel": "linear", "penalty": "lasso"}),
    "linear, SCAD": ("sparse", {"kernel": "linear", "penalty": "scad"}),
    "Gaussian": ("sparse, curved", {}),
    "Gaussian, select_variables": ("sparse, curved", {"select_variables": True}),
}


def trial(rule: str, replication: int) -> Cell:
    design, settings = RULES[rule]
    model = fit("default", design, 1000, TAU, replication, **settings)
    kept = set(model.selected_variables_)
    return {"both": kept >= {"x1", "x2"}, "false": len(kept - {"x1", "x2"}), "regret": regret_of(model, design, TAU)}


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    groups = results.groupby("rule", sort=False)
    table = {
        "both kept": groups["both"].mean().map("{:.0%}".format),
        "false ones": groups["false"].mean().map("{:.2f}".format),
        "regret": groups["regret"].agg(mean_and_error, digits=4),
    }
    return {"sparse": pd.DataFrame(table)}


if __name__ == "__main__":
    study("sparse", __doc__, trial, grid(50, rule=RULES), report)
