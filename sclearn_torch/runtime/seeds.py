"""From ``random_state`` to a seed, without touching a global generator."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np


def read_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if not isinstance(random_state, Integral) or int(random_state) < 0:
        raise ValueError(
            f"random_state must be a non-negative integer, a NumPy generator or None, not {random_state!r}."
        )
    return int(random_state) % 2**31
