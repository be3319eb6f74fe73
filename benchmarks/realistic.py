"""Tables like health records, and ACIC 2016, beside LightGBM and a causal forest; one fit at a time, on two threads.

Needs requirements-peers.txt. Run it on an idle machine.
"""

from __future__ import annotations

from typing import Any

import pandas as pd
import torch

from benchmarks.harness import METHODS, Cell, collect, grid, parser, seed_of, show
from benchmarks.peers import BoostedTrees, CausalForest
from benchmarks.tables import TABLES, TAU, acic
from benchmarks.timing import fit_watching_memory

LEARNERS: dict[str, Any] = {
    "default": lambda: METHODS["default"](TAU),
    "extrapolating": lambda: METHODS["default"](TAU, extrapolate=True),
    "LightGBM": BoostedTrees,
    "causal forest": CausalForest,
}
_QUICK = ["default", "LightGBM"]
CELLS = [
    *grid(1, table=["subgroups"], n=[100_000, 1_000_000], method=_QUICK),
    *grid(3, table=TABLES, n=[50_000], method=_QUICK),
    *grid(1, table=TABLES, n=[500_000], method=_QUICK),
    *grid(1, table=[f"ACIC {k}" for k in range(1, 11)], n=[4802], method=LEARNERS),
    *grid(1, table=TABLES, n=[50_000], method=["causal forest"]),
]
_imported: set[str] = set()


def trial(table: str, n: int, method: str, replication: int) -> Cell:
    torch.set_num_threads(2)
    if method not in _imported:  # Imports are not timed.
        fit_watching_memory(LEARNERS[method](), TABLES["weak"].sample(1000, 0))
        _imported.add(method)
    if table in TABLES:
        cohort, truth = TABLES[table].sample(n, seed_of(table, n, replication)), TABLES[table].test()
    else:
        cohort, truth = acic(int(table.removeprefix("ACIC ")))
    model = LEARNERS[method]()
    seconds, memory = fit_watching_memory(model, cohort)
    return {**truth.judge(model.predict(truth.X)), "seconds": seconds, "memory": memory}


def _beside(results: pd.DataFrame, measure: str, digits: int) -> pd.DataFrame:
    means = results.pivot_table([measure, "seconds"], "table", "method", sort=False)
    means.loc["mean"] = means.mean()
    cells = means[measure].map(f"{{:.{digits}f}}".format) + means["seconds"].map(" ({:.1f} s)".format)
    ratio = means["seconds"]["default"] / means["seconds"]["LightGBM"]
    return cells[[name for name in LEARNERS if name in cells]].assign(
        **{"time over LightGBM's": ratio.map("{:.1f}".format)}
    )


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    tables = {f"tables, {n:,}": _beside(results[results["n"] == n], "share", 2) for n in (50_000, 500_000)}
    growth = results[results["n"].isin([100_000, 1_000_000])].set_index(["n", "method"])
    growth = growth[["share", "seconds", "memory"]].rename(columns={"memory": "peak GiB"}).map("{:.2f}".format)
    return {
        **tables,
        "acic": _beside(results[results["table"].str.startswith("ACIC")], "regret", 4),
        "tables, growth": growth.rename(index="{:,}".format, level="n"),
    }


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    show(report(collect("realistic", trial, CELLS, options)), options.publish)
