"""What several processes work out together, tried on one."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.group import Group


class OnAWire(Group):
    def sum(self, tensor):
        return tensor

    def gather(self, item):
        return [item]


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=30))
def test_quantiles_from_counts_are_the_order_statistics(values):
    ordered, levels = np.sort(values), np.linspace(0, 1, 9)
    ranks = np.ceil(levels * len(ordered)).clip(min=1).astype(int)
    assert OnAWire(CPU).quantiles(ordered, levels).tolist() == ordered[ranks - 1].tolist()
