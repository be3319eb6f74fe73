"""Thin scikit-learn estimators that put the other rooms together."""
