"""Cohort and nuisance models in, the n x arms matrix psi(q) out. Internal."""
