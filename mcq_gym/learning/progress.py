"""What a run has found so far, and in the end."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from mcq_gym.errors import printable
from mcq_gym.reporting.text import figure, paragraph

_LONGEST_NAME = 78  # a longer policy string would be broken across lines

Weights = list[list[float]]
"""An array, as JSON holds it."""


class Point(NamedTuple):
    """A checkpoint's mean cost on the validation runs."""

    stage: str
    cost: float


@dataclass
class Progress:
    """With the model's weights, all that a run needs in order to resume. It is stored as JSON.

    Attributes:
        rule: What `tuned` is, as a policy string.
        rules: The validation costs of that rule and of `random`.
        done: How many of the run's rounds are over.
        thorough: Whether policy iteration saw all that matters, which leaves nothing to search for.
        curve: One point for each network validated.
        best: The network with the least validation cost.
        search: The network that the search began from, its centre and its average.
    """

    rule: str
    rules: dict[str, float]
    done: int = 0
    thorough: bool = False
    curve: list[Point] = field(default_factory=list)
    best: list[Weights] = field(default_factory=list)
    search: tuple[list[Weights], Weights, Weights] | None = None

    @property
    def rule_cost(self) -> float:
        return self.rules[self.rule]

    @property
    def best_cost(self) -> float:
        return min((point.cost for point in self.curve), default=math.inf)


@dataclass(frozen=True)
class TrainingResult:
    """The best network against the best rule, on runs that played no part in choosing it.

    Attributes:
        folder: Give it to `benchmark` or `make_agent` as the policy.
        rule: The best rule, which is `tuned`, as a string that `make_agent` takes.
        rule_cost: Its cost per unit time.
        cost: The network's, or `None` if there was nothing to learn.
        difference_ci: The 95% half-width of the paired difference between the two.
        fluid_cost: J*.
        policy_is_rule: Whether the folder's policy is the rule, as no network was shown to beat it.
        settled: Whether the budget paid for runs long enough to show the long-run cost.
    """

    folder: Path
    rule: str
    rule_cost: float
    cost: float | None
    difference_ci: float
    fluid_cost: float
    policy_is_rule: bool
    settled: bool = True

    @property
    def improved(self) -> bool:
        """Whether the network beats the rule, with an interval clear of zero."""
        cheaper = self.cost is not None and self.cost + self.difference_ci < self.rule_cost
        return cheaper and self.settled

    def __str__(self) -> str:
        if not self.settled:
            verdict = (
                "Nothing improved that can be shown: the budget is too small for this system, as "
                "it pays only for runs too short to rank policies. Raise --steps, or train on a "
                "smaller system."
            )
        elif self.cost is None:
            verdict = "Nothing to learn: no choice arose, or none has a cost."
        else:
            # A cost that is rare enough may not arise at all on the new customers.
            whole, form = (self.rule_cost, ".2%") if self.rule_cost else (1, ".3g")
            change, margin = (self.cost - self.rule_cost) / whole, self.difference_ci / whole
            name = self.rule if len(self.rule) <= _LONGEST_NAME else "tuned"
            verdict = (
                f"{'Improved' if self.improved else 'Nothing improved'} on the best rule, "
                f"{name}. On new customers the network costs "
                f"{cost_text(self.cost, self.fluid_cost)} and the rule "
                f"{cost_text(self.rule_cost, self.fluid_cost)}: {change:+{form}} ± {margin:{form}}."
            )
        kept = f"the rule {self.rule}" if self.policy_is_rule else "the network"
        return f"{paragraph(verdict)}\nThe policy in {printable(self.folder)} is {kept}."


def cost_text(cost: float, fluid_cost: float) -> str:
    """A cost, with its gap to J* where there is one."""
    has_gap = 0 < fluid_cost < math.inf and math.isfinite(cost)
    return figure(cost, digits=5) + (f" (J* {cost / fluid_cost - 1:+.2%})" if has_gap else "")
