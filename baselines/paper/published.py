"""The published rules, `tuned` and stock PPO on the three published systems, printed as Markdown.

    python baselines/paper/published.py [--quick] [--models FOLDER]

Each system is run without preemption and with it. PPO learns from scratch by the recipe of
training/stock.py --control priority, and the whole takes about six minutes of one core.
The papers' own learned policies are not among those compared.
"""

import runpy
from contextlib import suppress
from pathlib import Path

import numpy as np
from stable_baselines3 import PPO
from study import print_table, read_options

import mcq_gym
from mcq_gym.agents.base import Agent

RECIPE = runpy.run_path(str(Path(__file__).parents[2] / "training" / "stock.py"))
SYSTEMS = [
    name + ending
    for name in ("bank-teams", "two-by-two", "helping-team")
    for ending in ("", "-preemptive")
]
RULES = ("fastest", "cmu", "cmu-theta", "tuned")
SEED = 1  # seed 0 chose the recipe's settings
FEW_SKILLS_STEPS = 50_000  # a fifth of the default, for the systems with two classes


def learner(scenario: mcq_gym.Scenario, steps: int | None, models: Path | None) -> Agent:
    """Trained now, unless `models` has it from an earlier run."""
    stored = models and models / f"PPO-{scenario.name}-{SEED}.zip"
    if stored and stored.exists():
        return mcq_gym.make_agent(PPO.load(stored), scenario, name="PPO")
    model, _ = RECIPE["train"](scenario, "PPO", "priority", SEED, steps)
    if stored:
        model.save(stored)
    return mcq_gym.make_agent(model, scenario, name="PPO")


def optimum(scenario: mcq_gym.Scenario) -> str:
    """Known only with preemption and few classes."""
    if scenario.preemption:
        with suppress(mcq_gym.InputError):
            return f"{mcq_gym.solve_exact(scenario).cost:.1f}"
    return ""


def row(name: str, models: Path | None, *, quick: bool) -> list[str]:
    scenario = mcq_gym.load_scenario(name)
    steps = FEW_SKILLS_STEPS if len(scenario.classes) == 2 else None
    policies = [*RULES, learner(scenario, 1 if quick else steps, models)]
    lengths = {"runs": 4, "warmup": 1, "horizon": 3} if quick else {}
    result = mcq_gym.benchmark(scenario, policies, progress=False, **lengths)
    costs = [f"{policy.cost:.1f} ± {policy.cost_ci:.1f}" for policy in result]
    difference = np.divide(result.difference("PPO", "tuned"), result["tuned"].cost)
    excess = "{:+.1%} ± {:.1%}".format(*difference).replace("-", "−")
    return [f"`{name}`", *costs, excess, "" if quick else optimum(scenario)]


def main() -> None:
    options = read_options(__doc__, keeps_models=True)
    header = ["Scenario", *(f"`{rule}`" for rule in RULES), "PPO", "PPO against `tuned`", "Optimum"]
    print_table(header, [row(name, options.models, quick=options.quick) for name in SYSTEMS])


if __name__ == "__main__":
    main()
