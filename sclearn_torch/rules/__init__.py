"""The fitted rule, which estimators make, evaluations judge and files keep. Internal."""
