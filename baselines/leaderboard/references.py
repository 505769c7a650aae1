"""Measure the references of the tracks `large` and `unseen`, and write them into the package.

    python baselines/leaderboard/references.py [--stage tune|measure] [TASK ...]

`tune` searches for `tuned` on each random system that has no stored rule yet. It saves
after each, so it can be stopped and started again. `measure` then picks each reference and freezes
its costs. That is the exact optimum where the solver reaches it. Otherwise it is the cheapest
policy that ships, picked on customers of its own. Once a reference has been released, a change
needs a new version of the suite.
"""

import argparse
import hashlib
import json
import time
from contextlib import suppress

from mcq_gym import TRACKS, Agent, InputError, exact_cost, list_scenarios, load_scenario, make_agent
from mcq_gym.comparison.suite.costs import measure_task, run_costs
from mcq_gym.comparison.suite.tasks import VERSION
from mcq_gym.comparison.suite.tracks import FROZEN, TaskPlan, customers, lengths_for
from mcq_gym.files import write_text
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import bare_system
from mcq_gym.model.scenario_file import to_toml
from mcq_gym.numeric import Floats, rounded
from mcq_gym.theory.exact.optimum import exact_is_cheap, solve_exact

NAMES = (*TRACKS["large"], *TRACKS["unseen"])
NETWORKS = ("learned", "generalist")  # `tuned` has already raced every plain rule


def stored() -> dict[str, dict]:
    return json.loads(FROZEN.read_bytes())["tasks"] if FROZEN.is_file() else {}


def save(name: str, **changes: object) -> None:
    """A line for each task, so that a change is easy to read."""
    tasks = stored()
    tasks[name] = tasks.get(name, {}) | changes
    lines = [f'"{task}": {json.dumps(tasks[task])}' for task in NAMES if task in tasks]
    text = f'{{"version": {VERSION}, "tasks": {{\n' + ",\n".join(lines) + "\n}}\n"
    write_text(FROZEN, text, overwrite=True)


def enter(name: str) -> None:
    """Fix a task's lengths, before any policy has run on it."""
    scenario = load_scenario(name)
    runs, window = lengths_for(scenario)
    digest = hashlib.sha256(to_toml(bare_system(scenario)).encode()).hexdigest()
    lengths = {"runs": runs, "warmup": window.warmup, "horizon": window.horizon}
    save(name, scenario_sha256=digest, **lengths, tuned=None)


def plan_of(name: str) -> TaskPlan:
    """Enough to measure a cost, even before the task has a reference."""
    own = stored()[name]
    window, seeds = Window(own["warmup"], own["horizon"]), customers(name, own["runs"])
    return TaskPlan(load_scenario(name), window, seeds, "", "", tuned=own["tuned"])


def costs(plan: TaskPlan, agents: list[Agent]) -> list[Floats]:
    return [run_costs(plan, m, with_backlog=True) for m in measure_task(plan, agents, Workers())]


def best_known(plan: TaskPlan) -> tuple[str, str, float]:
    """The reference's name, the policy that is played for it, and the factor on its costs."""
    scenario = plan.scenario
    rivals = {"tuned": make_agent(plan.tuned or "tuned", scenario)}
    if exact_is_cheap(scenario):
        return "optimal", "optimal", 1.0
    with suppress(InputError):
        optimum = solve_exact(scenario).cost
        # The engine cannot play it, or it is slow to solve again for fresh customers. So a rule of
        # known cost stands in, to show the customers' luck.
        for rule in (str(rivals["tuned"].spec), "cmu", "gcmu"):
            with suppress(InputError):
                return "optimal", rule, rounded(optimum / exact_cost(scenario, rule), digits=7)
    for name in NETWORKS:
        with suppress(InputError):
            rivals[name] = make_agent(name, scenario)
    others = plan._replace(seeds=run_seeds(VERSION, 3 * len(plan.seeds), "references"))
    means = dict(zip(rivals, map(sum, costs(others, list(rivals.values()))), strict=True))
    best = min(means, key=means.__getitem__)
    return best, str(rivals[best].spec) if best == "tuned" else best, 1.0


def measure(name: str) -> None:
    plan = plan_of(name)
    reference, played, factor = best_known(plan)
    (own,) = costs(plan, [make_agent(played, plan.scenario)])
    frozen = [rounded(factor * cost, digits=12) for cost in own.tolist()]
    save(name, reference=reference, played=played, factor=factor, costs=frozen)


def tune(name: str) -> None:
    if name not in list_scenarios() and not stored()[name]["tuned"]:
        save(name, tuned=make_agent("tuned", name).spec)


def main() -> None:
    stages = {"tune": tune, "measure": measure}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stage", action="append", choices=stages, help="by default, both")
    parser.add_argument("tasks", nargs="*", metavar="TASK", help="by default, all")
    args = parser.parse_args()
    if unknown := set(args.tasks) - set(NAMES):
        parser.error(f"unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}.")
    for name in set(NAMES) - set(stored()):
        enter(name)
    for stage in args.stage or stages:
        for name in args.tasks or NAMES:
            started = time.process_time()
            stages[stage](name)
            print(f"{stage} {name}: {time.process_time() - started:.0f} CPU seconds", flush=True)


if __name__ == "__main__":
    main()
