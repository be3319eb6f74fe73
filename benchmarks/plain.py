"""Tables that suit a plain model, beside four such models.

Needs requirements-peers.txt.
"""

from __future__ import annotations

import time
from typing import Any

import pandas as pd

from benchmarks.hard_tables import TRIALS
from benchmarks.harness import METHODS, Cell, grid, seed_of, study
from benchmarks.peers import BoostedTrees
from benchmarks.plain_peers import BoostedExceedance, EffectRidge, Perceptron
from benchmarks.tables import TAU

LEARNERS: dict[str, Any] = {
    "default": lambda: METHODS["default"](TAU),
    "perceptron": Perceptron,
    "ridge": EffectRidge,
    "boosted P(Y > q)": BoostedExceedance,
    "LightGBM": BoostedTrees,
}
CELLS = [
    *grid(2, design=["smooth in indices", "ratios", "800 flags"], n=[30_000], method=LEARNERS),
    *grid(1, design=["smooth in indices", "ratios"], n=[300_000], method=LEARNERS),
    *grid(1, design=["ratios"], n=[1_000_000], method=LEARNERS),
    *grid(3, design=["800 flags"], n=[4000], method=LEARNERS),
    *grid(3, design=["crossing hazards"], n=[3000, 30_000], method=LEARNERS),
]


def trial(design: str, n: int, method: str, replication: int) -> Cell:
    seed = seed_of("plain", design, n, replication)
    cohort = TRIALS[design].sample(n, seed)
    start = time.perf_counter()
    model = LEARNERS[method]().fit(cohort.X, cohort.y, cohort.treatment, event=cohort.event)
    seconds = time.perf_counter() - start
    return {"share": TRIALS[design].share(model), "seconds": seconds}


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    means = results.pivot_table(["share", "seconds"], ["design", "n"], "method")
    cells = means["share"].map("{:.2f}".format) + means["seconds"].map(" ({:.0f} s)".format)
    return {"plain models": cells[list(LEARNERS)].rename(index="{:,}".format, level="n")}


if __name__ == "__main__":
    study("plain", __doc__, trial, CELLS, report)
