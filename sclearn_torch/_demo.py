"""What ``make demo`` runs: learn a rule on one simulated cohort and value it on another."""

from sclearn_torch import SCLearner, evaluate
from sclearn_torch.datasets import paper_case


def main() -> None:
    design = paper_case(2)
    cohort = design.sample(1000, random_state=0)
    held_out = design.sample(1000, random_state=1)
    model = SCLearner(tau=0.25).fit(cohort.X, cohort.y, treatment=cohort.treatment)
    print(model.summary(), end="\n\n\n")
    print(evaluate(model, held_out.X, held_out.y, treatment=held_out.treatment))
    print(
        f"\nThe cohorts are simulated, so the truth is known: this rule attains {design.value(model, 0.25):.3f}, "
        f"and the best possible {design.optimal_value(0.25):.3f}."
    )


if __name__ == "__main__":
    main()
