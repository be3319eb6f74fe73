from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sclearn_torch.classification.trees.search import Patch, best_tree, trees_by_size
from sclearn_torch.classification.trees.splits import Coded, as_statistics

SIZES, ORDERED = [5, 4, 3], [True, True, False]


def brute_force(codes, rewards, depth, least):
    """Every split of every column, with missing values on either side and any subset of categories."""
    if len(rewards) < least:
        return -np.inf
    best = rewards.sum(axis=0).max()
    for column, size, ordered in zip(codes if depth else [], SIZES, ORDERED, strict=False):
        if ordered:
            sides = [[*range(cut + 1), *missing] for cut in range(size) for missing in ([], [size])]
        else:
            sides = [side for count in range(1, size + 1) for side in combinations(range(size + 1), count)]
        for left in (np.isin(column, side) for side in sides):
            best = max(
                best, sum(brute_force(codes[:, rows], rewards[rows], depth - 1, least) for rows in (left, ~left))
            )
    return best


@given(st.integers(0, 10**6), st.integers(2, 3), st.sampled_from([1, 6]), st.integers(1, 2))
def test_the_search_equals_brute_force(seed, n_classes, least, depth):
    rng = np.random.default_rng(seed)
    codes, rewards = np.stack([rng.integers(size + 1, size=40) for size in SIZES]), rng.normal(size=(40, n_classes))
    table = Coded(torch.tensor(codes), SIZES, ORDERED)
    patch = Patch(table, as_statistics(torch.tensor(rewards)), least)
    for tree in (trees_by_size(patch, depth)[-1], best_tree(patch, depth, 2**depth)):
        assert rewards[np.arange(40), tree.labels(table)].sum() == pytest.approx(
            brute_force(codes, rewards, depth, least)
        )
        assert patch.admits(tree)


def test_a_cut_between_bins_is_found_and_deeper_trees_keep_to_their_sizes():
    rng = np.random.default_rng(0)
    codes = np.stack([rng.permutation(3000) for _ in range(3)])
    truth = (codes[0] <= 1234) ^ (codes[1] <= 777)
    table = Coded(torch.tensor(codes), [3000] * 3, [True] * 3)
    patch = Patch(table, as_statistics(torch.tensor(np.column_stack([~truth, truth])).double()), 5)
    assert (best_tree(patch, 2, 4).labels(table).numpy() == truth).all()
    patch = patch._replace(statistics=as_statistics(torch.tensor(rng.normal(size=(3000, 2)))))
    trees = trees_by_size(patch, 3)
    assert [tree.n_leaves for tree in trees[:4]] == [1, 2, 3, 4]
    assert all(tree.n_leaves <= size for size, tree in enumerate(trees, 1))
    assert (np.diff([patch.value(tree) for tree in trees]) >= 0).all()
    assert trees[-1].n_leaves > 4
