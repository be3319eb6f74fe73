"""Small torch modules for the propensity, the outcome law and censoring. Internal."""
