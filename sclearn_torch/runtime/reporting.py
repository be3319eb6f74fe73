"""Warnings that the summary remembers, and the one progress bar of a fit."""

from __future__ import annotations

import sys
import traceback
import warnings
from collections.abc import Hashable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from tqdm import tqdm

from sclearn_torch.runtime.memory import naming_a_remedy
from sclearn_torch.runtime.messages import Message, Part, StudyWarning

QUIET_SECONDS = 3.0


@dataclass
class _Report:
    bar: tqdm | None
    notes: list[str] = field(default_factory=list)
    kinds: set[Hashable] = field(default_factory=set)


class _Warning(NamedTuple):
    message: Message
    category: type[Warning]
    kind: Hashable


@dataclass
class Aside:
    """Work in another thread or process, whose warnings the caller gives later. If abandoned, it ends at a ``tick``."""

    is_abandoned: bool = False
    _warnings: list[_Warning] = field(default_factory=list)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        token = _aside.set(self)
        try:
            yield
        finally:
            _aside.reset(token)

    def deliver(self) -> None:
        for warning in self._warnings:
            _give(warning)


_aside: ContextVar[Aside | None] = ContextVar("sclearn_torch_aside", default=None)
_current: ContextVar[_Report | None] = ContextVar("sclearn_torch_report", default=None)
_around_copies: ContextVar[_Report | None] = ContextVar("sclearn_torch_around_copies", default=None)
_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("sclearn_torch_muted", default=())


@contextmanager
def reporting(progress: bool, *, shared: bool = False) -> Iterator[list[str]]:
    """Collect the warnings given inside. With ``progress``, a bar appears once the work has proved long.

    If ``shared``, the warnings belong to any report that is already being collected.
    """
    layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} steps [{elapsed}]"
    bar = (
        tqdm(total=1, desc="fitting", delay=QUIET_SECONDS, miniters=0, mininterval=0.5, bar_format=layout)
        if progress
        else None
    )
    outer = _current.get()
    report = _Report(bar, outer.notes if shared and outer is not None else [])
    token = _current.set(report)
    try:
        with naming_a_remedy():
            yield report.notes
        tick("fitted", remaining=0)
    finally:
        _current.reset(token)
        if bar is not None:
            bar.close()


@contextmanager
def muted(category: type[Warning]) -> Iterator[None]:
    """Drop our own warnings of this kind. Unlike ``warnings.catch_warnings``, this is safe in threads."""
    token = _muted.set((*_muted.get(), category))
    try:
        yield
    finally:
        _muted.reset(token)


@contextmanager
def refitting() -> Iterator[None]:
    """Copies of a model would each repeat a warning, so the report around them takes only the first of each kind."""
    token = _around_copies.set(_current.get())
    try:
        yield
    finally:
        _around_copies.reset(token)


def warn(*parts: Part, category: type[Warning] = StudyWarning) -> None:
    """Warn, once per fit. Warnings are of one kind if they come from one line and name the same column and setting."""
    message = Message(*parts)
    caller = sys._getframe(1)
    _give(_Warning(message, category, (caller.f_code.co_filename, caller.f_lineno, message.column, message.setting)))


def _give(warning: _Warning) -> None:
    message, category, kind = warning
    if issubclass(category, _muted.get()):
        return
    if (aside := _aside.get()) is not None:
        aside._warnings.append(warning)
        return
    around_copies = _around_copies.get()
    report = around_copies or _current.get()
    if report is not None:
        if message in report.notes or (around_copies is not None and kind in report.kinds):
            return
        report.notes.append(message)
        report.kinds.add(kind)
    warnings.warn(category(message), stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """The stack level of the user's own line: the one that made the outermost call into this package."""
    names = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1))]
    outermost = max(depth for depth, name in enumerate(names) if name.startswith("sclearn_torch."))
    return outermost + 2 + (names[outermost + 1 : outermost + 2] == ["contextlib"])  # A decorator's frame.


def tick(doing: str | None = None, *, done: int = 0, remaining: int | None = None) -> None:
    """Keep the bar alive; optionally name the work, count finished steps and revise how many are left."""
    aside = _aside.get()
    if aside is not None and aside.is_abandoned:
        raise CancelledError
    report = _current.get()
    if aside is not None or report is None or report.bar is None:
        return
    bar = report.bar
    if doing is not None:
        bar.set_description_str(doing, refresh=False)
    if remaining is not None:
        bar.total = max(bar.n + done + remaining, 1)
    bar.update(done)
