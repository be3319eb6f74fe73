"""One search for a tree of depth two beside EconML's policy tree, on the same scores. Needs requirements-peers.txt.

Both may cut between any two values, and neither sets rows aside. Run it on an idle machine.
"""

from __future__ import annotations

import time

import numpy as np
import pandas as pd
import torch
from econml.policy import PolicyTree

from benchmarks.harness import Cell, collect, grid, parser, seed_of, show
from benchmarks.tables import TABLES, record
from sclearn_torch.classification.trees.search import Patch, best_tree
from sclearn_torch.classification.trees.splits import Coded, as_statistics
from sclearn_torch.datasets.design import Array

LEAST = 10
DESIGNS = ["subgroups", "many small", "weak", "three arms"]


def ours(x: Array, scores: Array) -> Array:
    values, codes = zip(*(np.unique(column, return_inverse=True) for column in x.T), strict=True)
    table = Coded(torch.from_numpy(np.stack(codes)), [len(each) for each in values], [True] * len(values))
    return best_tree(Patch(table, as_statistics(torch.from_numpy(scores)), LEAST), 2, 4).labels(table).numpy()


def theirs(x: Array, scores: Array) -> Array:
    model = PolicyTree(max_depth=2, min_samples_leaf=LEAST, min_balancedness_tol=0.5, honest=False, random_state=0)
    return model.fit(x, scores).predict(x)


def trial(design: str, n: int, replication: int) -> Cell:
    torch.set_num_threads(2)
    rng = np.random.default_rng(seed_of("trees", design, n, replication))
    x = record(n, rng).astype(np.float32)  # EconML compares in float32.
    effects = np.column_stack([np.zeros(n), TABLES[design].effects(x)])
    scores, found = effects + rng.normal(size=effects.shape), {}
    for search in (ours, theirs):
        start = time.perf_counter()
        arms = search(x, scores)
        found[f"{search.__name__} seconds"] = time.perf_counter() - start
        found[search.__name__] = float(scores[np.arange(n), arms].mean() - scores.mean(axis=0).max())
    return found


def report(results: pd.DataFrame) -> pd.DataFrame:
    groups = results.assign(lower=results["ours"] < results["theirs"] - 1e-12).groupby(["n", "design"], sort=False)
    means = groups.mean()
    table = {
        "runs": groups.size(),
        "our gain": means["ours"].map("{:.4f}".format),
        "EconML's gain": means["theirs"].map("{:.4f}".format),
        "runs with ours lower": groups["lower"].sum(),
        "our seconds": means["ours seconds"].map("{:.2f}".format),
        "over EconML's": (means["ours seconds"] / means["theirs seconds"]).map("{:.1f}".format),
    }
    return pd.DataFrame(table).rename(index="{:,}".format, level="n")


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    cells = [*grid(20, n=[2000], design=DESIGNS), *grid(3, n=[100_000], design=DESIGNS)]
    show({"trees": report(collect("trees", trial, cells, options))}, options.publish)
