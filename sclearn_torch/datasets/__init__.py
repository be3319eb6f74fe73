"""Simulated designs whose best rule is known, and a reader for the ACTG 175 trial."""

from sclearn_torch.datasets.actg import read_actg175
from sclearn_torch.datasets.design import Design, Sample
from sclearn_torch.datasets.paper import binary_design, paper_case, survival_design

__all__ = ["Design", "Sample", "binary_design", "paper_case", "read_actg175", "survival_design"]
