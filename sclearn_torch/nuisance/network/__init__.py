"""A small network for a law's indices, which learns from every row of a large cohort.

Each index is a ``Tower``: an additive part, a few products of ramps that are grown one score test at a time, and a
hidden layer for what those leave. Rows are only ever met in batches, and only sums over them are kept.
"""
