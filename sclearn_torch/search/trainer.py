"""A Lightning Trainer that leaves its host program as it found it."""

from __future__ import annotations

import logging
import os
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.trainer.connectors.signal_connector import _SignalConnector
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from sclearn_torch.runtime.group import Group
from sclearn_torch.search.step import BisectionStep

_QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "limit_val_batches": 0,
    "log_every_n_steps": 1,
    "use_distributed_sampler": False,
}
_CHATTY_LOGGERS = (
    "pytorch_lightning.utilities.rank_zero",
    "lightning_fabric.utilities.rank_zero",
    "pytorch_lightning.accelerators.cuda",
)

_NOISE = [
    ("ignore", re.compile(r".*isinstance\(treespec, LeafSpec\)"), FutureWarning, None, 0),
    ("ignore", None, PossibleUserWarning, None, 0),
]


class _KeepSignals(_SignalConnector):
    """Lightning's SIGTERM handler ends the process with status 0. The program's own handlers stay in charge."""

    def register_signal_handlers(self) -> None:
        pass


class _JoinedGroup(LightningEnvironment):
    """The process group that is already running, whoever launched it."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return dist.get_world_size()

    def global_rank(self) -> int:
        return dist.get_rank()

    def local_rank(self) -> int:
        return 0

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass

    def teardown(self) -> None:
        pass


class _SummingDDP(DDPStrategy):
    """DDP without the gradient-averaging wrapper: the solver has no gradients, and reduces its own sums."""

    def setup_distributed(self) -> None:
        self.set_world_ranks()

    def configure_ddp(self) -> None:
        pass


class _InterruptedError(Exception):
    """Carries a Ctrl-C past Lightning, which would ignore all later ones and exit."""


class _Trainer(pl.Trainer):
    def _fit_impl(self, *args: Any, **kwargs: Any) -> None:
        try:
            super()._fit_impl(*args, **kwargs)
        except KeyboardInterrupt as interrupt:
            raise _InterruptedError from interrupt


@contextmanager
def _without_banners() -> Iterator[None]:
    """Drop this thread's informational messages from Lightning, and its warnings about itself.

    Logger levels are left alone, and ``warnings.catch_warnings`` is avoided because it is not safe in threads.
    """
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno > logging.INFO

    for name in _CHATTY_LOGGERS:
        logging.getLogger(name).addFilter(keep)
    filters: Any = warnings.filters
    filters[:0] = _NOISE
    try:
        yield
    finally:
        for entry in _NOISE:
            with suppress(ValueError):
                filters.remove(entry)
        for name in _CHATTY_LOGGERS:
            logging.getLogger(name).removeFilter(keep)


class StepRunner:
    """One Trainer for all the steps of a fit, each step being its next epoch. ``options`` are the user's arguments."""

    def __init__(self, device: torch.device, group: Group, options: Mapping[str, Any]) -> None:
        settings: dict[str, Any] = {**_QUIET, **options, "max_epochs": 1, "accelerator": device.type}
        # The Trainer appends to the lists that it is given.
        settings["callbacks"] = _as_list(options.get("callbacks"))
        settings["devices"] = [device.index] if device.type == "cuda" else 1
        settings["num_nodes"] = 1
        # Naming the environment keeps Lightning from adopting a SLURM or MPI job that merely surrounds this fit.
        if group.distributed:
            settings["strategy"] = _SummingDDP(cluster_environment=_JoinedGroup(), parallel_devices=[device])
        else:
            settings["plugins"] = [LightningEnvironment(), *_as_list(options.get("plugins"))]
        try:
            with _without_banners():
                self.trainer = _Trainer(**settings)
        except TypeError as error:
            raise ValueError(f"trainer_options must hold arguments of Lightning's Trainer: {error}") from None
        self.trainer._signal_connector = _KeepSignals(self.trainer)

    def run(self, step: BisectionStep) -> None:
        trainer, number = self.trainer, self.trainer.current_epoch
        trainer.fit_loop.max_epochs = number + 1
        world_size = os.environ.get("WORLD_SIZE")
        try:
            with _without_banners(), torch.set_grad_enabled(torch.is_grad_enabled()):
                trainer.fit(step)
        except _InterruptedError:
            raise KeyboardInterrupt from None
        finally:
            step.trainer = None
            # The Trainer lies in reference cycles, and would keep the cohort alive until they are collected.
            trainer.strategy.model = trainer.strategy._lightning_module = None
            trainer.fit_loop._data_source.instance = None
            if world_size is not None:
                os.environ["WORLD_SIZE"] = world_size
        if not all(step.reports):
            raise ValueError("trainer_options stopped a step before it had trained. Remove the limit or callback.")
        if trainer.is_global_zero:
            for logger in trainer.loggers:
                logger.log_metrics({"threshold": step.threshold, "survival": step.survival}, step=number)
                logger.save()


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
