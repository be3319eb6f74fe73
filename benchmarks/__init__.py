"""Studies of accuracy, coverage and speed. Run one with ``python -m benchmarks.NAME``."""
