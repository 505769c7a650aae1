"""Measure the references of the track `classic`, and write them into the package.

    python baselines/leaderboard/classic_references.py

A reference is the exact optimal policy where there is one. Otherwise it is the cheapest of the
plain rules, `tuned` and `learned`, which are compared on customers of their own. It takes about a
minute of one core. If a reference changes, raise the suite's version.
"""

import hashlib
import json
from contextlib import suppress

from mcq_gym import Agent, InputError, load_scenario, make_agent
from mcq_gym.comparison.suite.costs import measure_task, run_costs
from mcq_gym.comparison.suite.tasks import REFERENCES, TASKS, VERSION
from mcq_gym.comparison.suite.tracks import TaskPlan
from mcq_gym.files import write_text
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import bare_system
from mcq_gym.model.scenario_file import to_toml
from mcq_gym.numeric import rounded

WORKERS = Workers(progress=True)


def best_known(task: str) -> Agent:
    with suppress(InputError):
        return make_agent("optimal", task)
    # `tuned` has already raced every plain rule.
    rivals = [make_agent("tuned", task)]
    with suppress(InputError):
        rivals.append(make_agent("learned", task))
    runs, window = TASKS[task]
    costs = paired_costs(rivals, run_seeds(VERSION, 2 * runs, "references"), window, WORKERS)
    return rivals[costs.mean(axis=1).argmin()]


def reference(task: str) -> dict[str, object]:
    agent = best_known(task)
    plan = TaskPlan(agent.scenario, TASKS[task].window, TASKS[task].seeds, agent.name, agent.name)
    costs = run_costs(plan, *measure_task(plan, [agent], WORKERS), with_backlog=False)
    print(f"{task}: {agent.name}, {costs.mean():.6g}", flush=True)
    system = to_toml(bare_system(load_scenario(task)))
    return {
        "policy": agent.name,
        "scenario_sha256": hashlib.sha256(system.encode()).hexdigest(),
        "costs": [rounded(cost, digits=12) for cost in costs.tolist()],
    }


if __name__ == "__main__":
    lines = [f"{json.dumps(task)}: {json.dumps(reference(task))}" for task in TASKS]
    text = f'{{"version": {VERSION}, "tasks": {{\n' + ",\n".join(lines) + "\n}}\n"
    write_text(REFERENCES, text, overwrite=True)
