"""Saved rules: one versioned file of tensors and JSON. Internal."""
