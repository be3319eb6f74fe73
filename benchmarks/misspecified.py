"""The default against the published algorithm where no candidate outcome model, or no propensity model, is right."""

from __future__ import annotations

import pandas as pd

from benchmarks.designs import MISSPECIFIED
from benchmarks.harness import grid, study
from benchmarks.regret import trial

DESIGNS = [*MISSPECIFIED, *(f"case {case}, wrong propensity" for case in (1, 2, 3))]
LEVELS = {"design": DESIGNS, "tau": [0.25, 0.5], "method": ["SCL-Gaussian", "default"]}
CELLS = [*grid(40, n=[500], **LEVELS), *grid(15, n=[4000], **LEVELS)]  # type: ignore[arg-type]


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    regret = results.pivot_table("regret", ["design", "tau"], ["n", "method"], sort=False)
    table = {}
    for n in (500, 4000):
        table[f"published, n {n}"] = regret[n, "SCL-Gaussian"].map("{:.3f}".format)
        table[f"default, n {n}"] = regret[n, "default"].map("{:.3f}".format)
        table[f"ratio, n {n}"] = (regret[n, "default"] / regret[n, "SCL-Gaussian"]).map("{:.2f}".format)
    return {"misspecified": pd.DataFrame(table)}


if __name__ == "__main__":
    study("misspecified", __doc__, trial, CELLS, report)
