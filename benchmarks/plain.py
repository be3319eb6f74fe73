"""Tables that suit a plain model, beside four such models; and useless drugs under awkward confounding.

Needs requirements-peers.txt.
"""

from __future__ import annotations

import time
from typing import Any

import pandas as pd

from benchmarks.hard_tables import TRIALS, useless_drug
from benchmarks.harness import METHODS, Cell, grid, seed_of, study, summarised
from benchmarks.peers import BoostedTrees
from benchmarks.plain_peers import BoostedExceedance, EffectRidge, Perceptron
from benchmarks.tables import TAU
from sclearn_torch import evaluate

LEARNERS: dict[str, Any] = {
    "default": lambda: METHODS["default"](TAU),
    "perceptron": Perceptron,
    "ridge": EffectRidge,
    "boosted P(Y > q)": BoostedExceedance,
    "LightGBM": BoostedTrees,
}
_USELESS = "useless drug"
CELLS = [
    *grid(2, design=["smooth in indices", "ratios", "800 flags"], n=[30_000], method=LEARNERS),
    *grid(1, design=["smooth in indices", "ratios"], n=[300_000], method=LEARNERS),
    *grid(1, design=["ratios"], n=[1_000_000], method=LEARNERS),
    *grid(3, design=["800 flags"], n=[4000], method=LEARNERS),
    *grid(3, design=["crossing hazards"], n=[3000, 30_000], method=LEARNERS),
    *grid(10, design=["800 flags", "50 of 800 flags"], n=[4000], method=[_USELESS]),
    *grid(10, design=["cuts on scores"], n=[20_000], method=[_USELESS]),
]


def trial(design: str, n: int, method: str, replication: int) -> Cell:
    seed = seed_of("plain", design, n, replication)
    if method == _USELESS:
        cohort = useless_drug(design, n, seed)
        row = evaluate(1, cohort.X, cohort.y, cohort.treatment, tau=TAU).to_frame().loc["everyone on 0"]
        is_covered = row["difference_low"] <= 0 <= row["difference_high"]
        return {"bias": float(row["difference"]), "covered": bool(is_covered)}
    cohort = TRIALS[design].sample(n, seed)
    start = time.perf_counter()
    model = LEARNERS[method]().fit(cohort.X, cohort.y, cohort.treatment, event=cohort.event)
    seconds = time.perf_counter() - start
    return {"share": TRIALS[design].share(model), "seconds": seconds}


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    trials = results[results["method"] != _USELESS]
    means = trials.pivot_table(["share", "seconds"], ["design", "n"], "method")
    cells = means["share"].map("{:.2f}".format) + means["seconds"].map(" ({:.0f} s)".format)
    drugs = results[results["method"] == _USELESS].groupby(["design", "n"])
    false_effects = {
        "runs": drugs.size(),
        "false effect": summarised(drugs["bias"], "{:.3f}"),
        "interval covers zero": summarised(drugs["covered"], "{:.0%}"),
    }
    return {
        "plain models": cells[list(LEARNERS)].rename(index="{:,}".format, level="n"),
        "useless drugs": pd.DataFrame(false_effects).rename(index="{:,}".format, level="n"),
    }


if __name__ == "__main__":
    study("plain", __doc__, trial, CELLS, report)
