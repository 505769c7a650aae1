"""Measure the policies into results.json, and write docs/leaderboard.md and its pictures.

    python baselines/leaderboard/run.py [--stage rules|learned|page] [SCENARIO ...]

The stages run in that order, and each reads what the one before it stored. `rules` tunes and
measures the rules. `learned` compares the networks with them, and first trains those that are not
shipped, under runs/. stock.py measures the stock learners on `classic`, and run_tracks.py
measures the other tracks.
"""

import argparse
import json
import runpy
from pathlib import Path

from page import write_page
from pictures import draw_classic, draw_curves, draw_large
from standings import Results

from mcq_gym import Scenario, list_scenarios, load_scenario, make_agent, solve_exact
from mcq_gym.agents.rules import rivals
from mcq_gym.comparison.suite.tasks import TASKS, references
from mcq_gym.files import write_text
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.intervals import mean_and_half_width, ratio_and_half_width
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers
from mcq_gym.numeric import Floats, rounded
from mcq_gym.policies.factory import applicable_rules
from mcq_gym.policies.policy_file import SHIPPED
from mcq_gym.policies.tuning.search import EVENTS, tune
from mcq_gym.policies.tuning.spec import spec_of
from mcq_gym.theory.exact.optimum import exact_is_cheap

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
RESULTS = HERE / "results.json"
WITH_NETWORKS = [name for name in list_scenarios() if (SHIPPED / f"{name}.npz").is_file()]
SOURCES = {name: name for name in (*TASKS, *WITH_NETWORKS)} | {
    path.stem: path for path in sorted(HERE.glob("scenarios/*.toml"))
}
STAGES = ("rules", "learned", "page")

RUNS, RUN_EVENTS = 20, 5e5  # outside the suite, as in a default benchmark
PAPER_EVENTS = 1e7  # times the square of the classes to order, which is how its moves grow


def costs(name: str, scenario: Scenario, policies: list[object]) -> Floats:
    """By policy and run, on customers that nothing was trained or tuned on."""
    if name in TASKS:
        seeds, window = TASKS[name].seeds, TASKS[name].window
    else:
        seeds, window = run_seeds(0, RUNS, "leaderboard"), Window.of_about(RUN_EVENTS, scenario)
    agents = [make_agent(policy, scenario) for policy in policies]
    return paired_costs(agents, seeds, window, Workers())


def figures(value: float, half_width: float) -> list[float]:
    return [rounded(value, digits=7), rounded(half_width, digits=3)]


def measure_rules(name: str, scenario: Scenario) -> dict[str, object]:
    plain, tuned = applicable_rules(scenario), make_agent("tuned", scenario)
    events = min(PAPER_EVENTS * len(rivals(scenario)) ** 2, EVENTS)
    paper = spec_of(tune(scenario, paper=True, events=events), scenario)
    measured = costs(name, scenario, [*plain, paper, tuned])
    labels = [(rule.name, *rule.aliases) for rule in plain] + [("paper",), ("tuned",)]
    means = measured.mean(axis=1)
    best = plain[means[: len(plain)].argmin()]
    # The paper's rules as they stand compete with the tuned one, as the plain rules do.
    theirs = [place for place, rule in enumerate(plain) if rule.paper]
    if means[place := min(theirs, key=means.__getitem__)] < means[-2]:
        paper, measured[-2] = plain[place].name, measured[place]
    solved = references()[name].policy == "optimal" if name in TASKS else exact_is_cheap(scenario)
    return {
        "policies": {"plain": best.name, "paper": paper, "tuned": tuned.spec},
        "tuned_in_words": tuned.description,
        "optimum": rounded(solve_exact(scenario).cost, digits=6) if solved else None,
        "costs": {
            label: figures(*mean_and_half_width(own))
            for twins, own in zip(labels, measured, strict=True)
            for label in twins
        },
    }


def measure_learned(name: str, scenario: Scenario, rules: dict[str, str]) -> dict[str, object]:
    policy: object = "learned"
    if name not in list_scenarios():
        trained = runpy.run_path(str(ROOT / "training" / "shipped_policies.py"))["trained"]
        policy = trained(name, SOURCES[name])
    own, *others = costs(name, scenario, [policy, *rules.values()])
    ratios = (ratio_and_half_width(own, other) for other in others)
    return {
        "learned": figures(*mean_and_half_width(own)),
        "learned_over": {rule: figures(*ratio) for rule, ratio in zip(rules, ratios, strict=True)},
    }


def save(results: Results) -> None:
    """A line for each part of a scenario, so that a change is easy to read."""
    blocks = []
    for name in filter(results.__contains__, SOURCES):
        parts = (f' "{key}": {json.dumps(part)}' for key, part in results[name].items())
        blocks.append(f'"{name}": {{\n' + ",\n".join(parts) + "}")
    text = '{"format": 1, "scenarios": {\n' + ",\n".join(blocks) + "\n}}\n"
    write_text(RESULTS, text, overwrite=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stage", action="append", choices=STAGES, help="by default, all")
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="by default, all")
    args = parser.parse_args()
    if unknown := set(args.scenarios) - set(SOURCES):
        parser.error(f"unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(SOURCES)}.")
    stages = args.stage or STAGES
    results = json.loads(RESULTS.read_bytes())["scenarios"] if RESULTS.exists() else {}
    for name in (args.scenarios or SOURCES) if {"rules", "learned"} & set(stages) else ():
        print(f"measuring {name}", flush=True)
        scenario = load_scenario(SOURCES[name])
        if "rules" in stages:
            results[name] = measure_rules(name, scenario)
        if "learned" in stages:
            results[name] |= measure_learned(name, scenario, results[name]["policies"])
        save(results)
    if "page" in stages:
        write_page(results, ROOT / "docs" / "leaderboard.md")
        draw_large(ROOT / "docs" / "images" / "large.png")
        draw_classic(results, ROOT / "docs" / "images" / "suite.png")
        draw_curves(results, ROOT / "docs" / "images" / "curves.png")


if __name__ == "__main__":
    main()
