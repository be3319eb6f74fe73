"""Follow a printed tree as a clinician would, from its words alone."""

import re

import pandas as pd


def follow(card, patient):
    lines = card.splitlines()
    start = lines.index("subject to that:") + 1 if "subject to that:" in lines else 0
    barred = {}
    for line in lines[:start]:
        if found := re.fullmatch(r"never give (\S+) if (\S+) is true or missing: give (.*) in its place", line):
            applies = patient[found[2]] != 0
        elif found := re.fullmatch(
            r"do not give (\S+), for lack of experience, with (.*): give (.*) in its place", line
        ):
            applies = all(_holds(condition, patient) for condition in found[2].split(" and "))
        if found and applies:
            barred[found[1]] = found[3].split(", or failing that ")
    arm = _leaf(lines[start:], patient)
    return next(each for each in [arm, *barred.get(arm, [])] if each not in barred)


def _leaf(lines, patient):
    """Exactly one leaf must apply."""
    path, reached = {}, []
    for line in lines:
        indent, condition, arm = re.match(r"( *)(?:if (.*?):)? ?(?:give (\S+))?", line).groups()
        path = {depth: holds for depth, holds in path.items() if depth < len(indent)}
        path[len(indent)] = condition is None or _holds(condition, patient)
        if arm and all(path.values()):
            reached.append(arm)
    (arm,) = reached
    return arm


def _holds(condition, patient):
    name, relation, rest = condition.removesuffix(" (or missing)").split(" ", 2)
    value = patient[name]
    if pd.isna(value):
        return condition.endswith(("(or missing)", "is missing"))
    if rest in ("known", "missing"):
        return rest == "known"
    if relation in ("is", "="):
        return (value if isinstance(value, str) else f"{value:g}") in rest.split(" or ")
    return {"<=": value <= float(rest), "<": value < float(rest), ">": value > float(rest)}[relation]
