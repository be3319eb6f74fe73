"""Bytes that one process hands to the others. Run: torchrun --nproc-per-node=2 -m benchmarks.wire"""

from __future__ import annotations

from typing import Any

import pandas as pd
import pytorch_lightning as pl
import torch.distributed as dist

from benchmarks.harness import METHODS, parser, seed_of, show
from sclearn_torch.datasets import paper_case


class Meter(pl.Callback):
    """Records the running total of bytes sent, before the first step and after each."""

    def __init__(self) -> None:
        self.totals: list[int] = []

    def on_train_batch_start(self, trainer: pl.Trainer, step: Any, *_: Any) -> None:
        self.totals = self.totals or [step.work.scorer.cohort.rows.group.bytes_sent]

    def on_train_batch_end(self, trainer: pl.Trainer, step: Any, *_: Any) -> None:
        self.totals.append(step.work.scorer.cohort.rows.group.bytes_sent)


def main() -> None:
    options = parser(__doc__).parse_args()
    dist.init_process_group("gloo")
    rows = {}
    for n in (20_000, 200_000):
        own, meter = paper_case(2, 10).sample(n // dist.get_world_size(), seed_of("wire", dist.get_rank())), Meter()
        model = METHODS["default"](0.25, device="cpu", trainer_options={"strategy": "ddp", "callbacks": [meter]})
        model.fit(own.X, own.y, own.treatment)
        steps = pd.Series(meter.totals).diff().dropna() / 1000
        rows[f"{n:,}"] = {
            "kB before the search": f"{meter.totals[0] / 1000:,.0f}",
            "kB in each step": " then ".join(f"{size:,.0f}" for size in steps),
        }
    if dist.get_rank() == 0:
        show({"wire": pd.DataFrame.from_dict(rows, orient="index").rename_axis("rows")}, options.publish)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
