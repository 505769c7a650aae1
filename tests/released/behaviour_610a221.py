"""What 610a221 added to `behaviour.py`, recorded in the same way.

    cd tests && python -m released.behaviour_610a221 FILE.json FILE.pkl

`610a221.json` and `610a221.pkl` came from that commit, and are never written again.
`610a221.rules.json` holds the rule strings that it shipped.
"""

import itertools
import json
import pickle
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from released import behaviour, policies_610a221
from released.behaviour import TESTS, digest, observed, parameters, scripted_actions
from typer.testing import CliRunner

import mcq_gym as m
from mcq_gym.cli.main import app

HORIZONS = {
    "backlog": 2,
    "compute-cluster": 200,
    "contact-center": 60,
    "cross-trained": 200,
    "day-clinic": 200,
    "deadlines": 2000,
    "freight-yard": 200,
    "loading-docks": 1000,
    "reserve": 200,
    "shared-line": 200,
    "warehouse": 2000,
}
EVERY_FEATURE = TESTS / "model" / "every-feature.format-2.toml"
RULES = tuple(rule for rule in behaviour.RULES if rule != "optimal")
TUNED = json.loads(Path(__file__).with_name("610a221.rules.json").read_text(encoding="utf-8"))
SETTINGS = behaviour.SETTINGS | {"mask": {"mask_in_observation": True}}
ENVIRONMENTS = [
    *((name, 1, "default") for name in (*behaviour.HORIZONS, *HORIZONS)),
    *((name, 0, "default") for name in HORIZONS),
    *itertools.product(("mixed", "shared-line"), (0, 1), ("servers", "allocation", "mask")),
]


def trajectory(name, version, settings):
    env = gym.make(f"mcq_gym/{name.title().replace('-', '')}-v{version}", **SETTINGS[settings])
    inner, space = env.unwrapped, gym.spaces.flatten_space(env.observation_space)
    flat = partial(gym.spaces.flatten, env.observation_space)
    first, info = env.reset(seed=7)
    steps = []
    for action in scripted_actions(env.action_space, 1):
        observation, *rest = env.step(action[0])
        steps.append(observed(flat(observation), *rest))
        if steps[-1][3]:
            env.reset()
    return {
        "settings": [inner.horizon, inner.fluid_cost, inner.reward_scale, inner.interval or 0],
        "spaces": [str(env.action_space), space.low.tolist(), space.high.tolist()],
        "names": [list(inner.observation_names), list(inner.action_names)],
        "info": sorted(info),
        "first": flat(first).tolist(),
        "steps": digest(steps),
    }


batch_trajectory = partial(behaviour.batch_trajectory, name="mcq_gym/SharedLine-v1", horizon=5)


def rule_costs(name):
    scenario = m.load_scenario(EVERY_FEATURE if name == "every feature" else name)
    policies = {rule: rule for rule in RULES if behaviour.applies(rule, scenario)}
    if name in ("reserve", "cross-trained"):
        policies["optimal"] = "optimal"
    return behaviour.measured(scenario, policies, HORIZONS.get(name, 40))


def rule_strings(name):
    return behaviour.measured(name, TUNED[name], (behaviour.HORIZONS | HORIZONS)[name])


def optimum(name):
    found = m.solve(name)
    return [found.cost, found.by_skill.tolist(), found.status]


def suite():
    """Two tasks' scores, which rest on the suite's customers and its frozen references."""
    result = m.score_suite("gcmu", tasks=["backlog", "cross-trained"], jobs=1)["gcmu"]
    return {
        "tasks": list(m.SUITE),
        "scores": [[task.score, task.cost] for task in result.tasks.values()],
    }


def records(name, policy):
    frame = m.records(name, policy, horizon=100, seed=2, run=1)
    weights = np.arange(1, len(frame) + 1)
    numbers = [frame[key].fillna(0) for key in ("arrival", "wait", "service")]
    codes = [frame[key].cat.codes for key in ("class", "outcome", "pool")]
    return [len(frame), *(float(weights @ column) for column in (*numbers, *codes))]


def service_levels():
    result = m.benchmark("deadlines", "fcfs", runs=2, horizon=2000, warmup=100, target_wait=3)
    return [[c.service_level for c in result[0].classes], result[0].occupancy]


FIGURES = {
    **{
        f"{name}-v{version}, {settings}": partial(trajectory, name, version, settings)
        for name, version, settings in ENVIRONMENTS
    },
    **{f"batch, {mode}": partial(batch_trajectory, mode) for mode in ("NextStep", "SameStep")},
    **{f"rules, {name}": partial(rule_costs, name) for name in (*HORIZONS, "every feature")},
    **{f"rule strings, {name}": partial(rule_strings, name) for name in TUNED},
    **{f"optimum, {name}": partial(optimum, name) for name in HORIZONS},
    "suite": suite,
    "records, pools": partial(records, "shared-line", "gcmu"),
    "records, one pool": partial(records, "mixed", "fcfs"),
    "service levels": service_levels,
    **policies_610a221.FIGURES,
}


def results():
    """What a user may have pickled."""
    return {
        "scenario": m.load_scenario(EVERY_FEATURE),
        "benchmark": m.benchmark(
            "shared-line", ["target", "gcmu"], runs=2, horizon=50, warmup=5, target_wait=1
        ),
        "suite": m.score_suite("gcmu", tasks=["backlog"], jobs=1),
        "solve": m.solve("shared-line"),
        "solve_exact": m.solve_exact("reserve"),
        "fluid_path": m.fluid_path("small", "gcmuh", horizon=1),
        "fit": m.fit(TESTS / "released" / "clean.csv"),
        "knapsack": m.zero_one_knapsack([2, 1], [1, 1], 1),
    }


def surface():
    """`behaviour.surface`, with the objects that are new."""
    found = behaviour.surface()
    scores = m.score_suite("gcmu", tasks=["backlog"], jobs=1)
    objects = {
        "SuiteScores": scores,
        "EntryScore": scores["gcmu"],
        "TaskScore": scores["gcmu"].tasks["backlog"],
        "Pool": m.load_scenario("shared-line").pools[0],
    }
    for kind, value in objects.items():
        names = [name for name in dir(value) if not name.startswith("_")]
        found["attributes"][kind] = [name for name in names if name not in dir(tuple)]
    for name in ("to_dict", "to_frame", "to_json", "plot"):
        found["signatures"][f"SuiteScores.{name}"] = parameters(getattr(scores, name))
    agent = m.make_agent("fcfs", "small")
    documented = ("compiled", "description", "spec", "version")
    found["attributes"]["Agent"] += [name for name in documented if hasattr(agent, name)]
    return found


def output_keys():
    def run(*command):
        return CliRunner().invoke(app, command).stdout

    commands = {
        "suite": ["suite", "--task", "backlog", "--policy", "gcmu"],
        "solve with pools": ["solve", "shared-line"],
        "bench with pools": ["bench", "shared-line", "--policy", "fcfs", "--horizon", "10"],
    }
    keys = {
        name: sorted(behaviour.paths(json.loads(run(*command, "--json"))))
        for name, command in commands.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        run("records", "small", "--horizon", "10", "--out", str(out := Path(folder, "log.csv")))
        keys["records"] = out.read_text().splitlines()[0].split(",")
    return behaviour.output_keys() | keys


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    behaviour.write_record(sys.argv[1], FIGURES, surface(), output_keys())
    with open(sys.argv[2], "xb") as file:
        pickle.dump(results(), file, protocol=4)
