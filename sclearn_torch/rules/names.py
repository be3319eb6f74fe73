"""The rows of an evaluation that are not single arms."""

RULE = "learned rule"
LOTTERY = "lottery of the same cost"
OBSERVED = "observed care"
# Ends the name of a single arm that is kept from the patients for whom it has no support.
WHERE_SUPPORTED = "where supported"
