"""The rows of an evaluation that are not single arms."""

RULE, LOTTERY, OBSERVED = "learned rule", "lottery of the same cost", "observed care"
