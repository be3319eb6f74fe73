"""Turn what the user passes into one validated, encoded cohort. Internal."""
