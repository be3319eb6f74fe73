"""The paper's Table 1 as regret, for its four methods and the default; then other sizes of cohort."""

from __future__ import annotations

import pandas as pd

from benchmarks.harness import METHODS, grid, study
from benchmarks.regret import trial

CASES, TAUS = ["case 1", "case 2", "case 3"], [0.25, 0.5]
# Xia, Zhang and Kong, Table 1: its optimal values, and each method's mean value, by case and then tau.
PAPER_OPTIMA = [0.485, 2.789, 2.250, 2.783, 3.349, 8.853]
PAPER_VALUES = {
    "SCL-Linear": [0.383, 2.725, 2.153, 2.714, 2.286, 8.009],
    "SCL-Gaussian": [0.384, 2.702, 2.211, 2.743, 3.018, 8.479],
    "value search": [0.257, 2.615, 2.074, 2.537, 1.974, 7.194],
    "QIQ": [0.477, 2.783, 2.150, 2.688, 2.146, 7.693],
}
CELLS = [
    *grid(200, design=CASES, n=[500], tau=TAUS, method=METHODS),
    *grid(20, design=CASES, n=[250, 1000], tau=TAUS, method=METHODS),
    *grid(20, design=[f"{case}, d=10" for case in CASES], n=[500], tau=TAUS, method=METHODS),
]


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    results = results.assign(
        cell=results["design"].str[:6] + ", τ " + results["tau"].astype(str),
        size="("
        + results["n"].astype(str)
        + results["design"].str.contains("d=10").map({True: ", 10)", False: ", 2)"}),
    )
    regret = results.pivot_table("regret", ["size", "method"], "cell", sort=False).sort_index(axis=1)
    ours = regret.loc["(500, 2)"]
    paper = PAPER_OPTIMA - pd.DataFrame(PAPER_VALUES, index=ours.columns).T
    paper.loc["default"] = paper.loc["SCL-Gaussian"]
    table = ours.map("{:.3f}".format) + paper.map(" ({:.3f})".format)
    table["mean ratio"] = (ours / paper).mean(axis=1).map("{:.2f}".format)
    table["worst ratio"] = (ours / paper).max(axis=1).map("{:.2f}".format)
    others = regret.drop("(500, 2)").rename_axis(["(n, d)", "method"]).map("{:.3f}".format)
    return {"table1": table.loc[list(METHODS)].rename_axis("method"), "sizes": others}


if __name__ == "__main__":
    study("table1", __doc__, trial, CELLS, report)
