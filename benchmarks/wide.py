"""One fit to a sparse matrix of 100,000 patients and 2,000 flags, on two threads. Run it on an idle machine."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from benchmarks.harness import METHODS, parser, show
from benchmarks.tables import TAU
from benchmarks.timing import fit_watching_memory
from sclearn_torch.datasets import Sample

_N_FLAGS = 2000
_PREVALENCE = 0.03
_ROWS_AT_ONCE = 5000


def flags(n: int, rng: np.random.Generator) -> Any:
    parts = (rng.random((_ROWS_AT_ONCE, _N_FLAGS)) < _PREVALENCE for _ in range(n // _ROWS_AT_ONCE))
    return scipy.sparse.vstack([scipy.sparse.csr_array(part, dtype=float) for part in parts])


def measured() -> pd.DataFrame:
    torch.set_num_threads(2)
    rng = np.random.default_rng(0)
    slopes = rng.normal(0, 0.1, (2, _N_FLAGS))
    of_level, of_effect = slopes - slopes.mean(axis=1, keepdims=True)
    X = flags(100_000, rng)
    arm = rng.integers(2, size=X.shape[0])
    y = rng.normal(X @ of_level + arm * (X @ of_effect))
    model = METHODS["default"](TAU)
    seconds, memory = fit_watching_memory(model, Sample(X, pd.Series(y), pd.Series(arm)))
    new = flags(20_000, rng)
    effect = new @ of_effect
    share = effect @ model.predict(new) / effect.clip(0).sum()
    row = {"share of the mean's gain": f"{share:.2f}", "seconds": f"{seconds:.0f}", "peak GiB": f"{memory:.2f}"}
    return pd.DataFrame(row, index=pd.Index(["100,000 by 2,000"], name="flags"))


if __name__ == "__main__":
    publish = parser(__doc__).parse_args().publish
    show({"wide": measured()}, publish)
