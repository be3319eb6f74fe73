"""What a rule is worth on data that it was not fitted to."""
