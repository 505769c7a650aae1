"""What a release does, as plain data, through its public names alone.

    python tests/released/behaviour.py FILE.json

records the installed release. `a1cf98d.json` came from that commit, and is never written again.
"""

import dataclasses
import inspect
import itertools
import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer.main
from typer.testing import CliRunner

import mcq_gym as m
from mcq_gym.cli.main import app

HORIZONS = {
    "anonymous-bank": 61_200,
    "call-center": 4,
    "concave": 60,
    "emergency-department": 30,
    "linear": 60,
    "mixed": 60,
    "small": 400,
}
RULES = (
    *("target", "gcmuh", "priority", "hybrid", "cmu-theta", "gcmu", "gcmuh-queue", "gcmuh-wait"),
    *("fcfs", "longest-queue", "random", "optimal"),
)
SETTINGS = {
    "default": {},
    "servers": {"observe": "servers", "reward": "cost", "start": "empty"},
    "allocation": {"control": "allocation"},
}
IDS = (
    *("AnonymousBank", "CallCenter", "Concave", "EmergencyDepartment", "Linear", "Mixed", "Small"),
    "Queue",
)
STEPS = 300
TESTS = Path(__file__).parents[1]


def scripted_actions(space, copies):
    """Masked actions are among them, and no library's sampler has a say."""
    for step in range(STEPS):
        phases = np.sin(1.0 + step * 12.9898 + np.arange(copies) * 78.233)
        if isinstance(space, gym.spaces.Discrete):
            yield (np.abs(phases) * 1000).astype(int) % space.n
        else:
            yield np.sin(np.outer(phases * 50, 1 + np.arange(space.shape[0]))).astype(np.float32)


def digest(steps):
    """Sums weighted by the step's number, so that the order counts, and the last observation."""
    weights = np.arange(1, len(steps) + 1)
    sums = [np.tensordot(weights, np.array(part, float), 1) for part in zip(*steps, strict=True)]
    return [np.ravel(each).tolist() for each in (*sums, steps[-1][0])]


def observed(observation, reward, terminated, truncated, info):
    figures = (info[key] for key in ("action_mask", "cost", "elapsed", "masked"))
    return observation, reward, terminated, truncated, *figures


def trajectory(name, settings):
    env = gym.make(f"mcq_gym/{name}-v0", **SETTINGS[settings])
    first, info = env.reset(seed=7)
    steps = []
    for action in scripted_actions(env.action_space, 1):
        steps.append(observed(*env.step(action[0])))
        if steps[-1][3]:
            env.reset()
    inner, space = env.unwrapped, env.observation_space
    return {
        "settings": [inner.horizon, inner.fluid_cost, inner.reward_scale, inner.interval or 0],
        "spaces": [str(env.action_space), space.low.tolist(), space.high.tolist()],
        "info": sorted(info),
        "first": first.tolist(),
        "steps": digest(steps),
    }


def batch_trajectory(mode, name="mcq_gym/Mixed-v0", horizon=1):
    envs = gym.make_vec(name, 3, horizon=horizon, autoreset_mode=mode)
    envs.reset(seed=3)
    actions = scripted_actions(envs.single_action_space, 3)
    return digest([observed(*envs.step(each)) for each in actions])


def measured(scenario, policies, horizon):
    with warnings.catch_warnings(action="ignore"):
        result = m.benchmark(
            scenario, policies, runs=2, horizon=horizon, warmup=horizon / 4, seed=5, jobs=1
        )
    figures = ("queue", "busy", "p_wait", "p_abandon", "mean_wait")
    return {
        p.name: [
            *p.costs.tolist(),
            p.events,
            *(float(np.nansum([getattr(c, key) for c in p.classes])) for key in figures),
        ]
        for p in result
    }


def applies(rule, scenario):
    try:
        return bool(m.make_agent(rule, scenario))
    except m.InputError:
        return False


def rule_costs(name):
    scenario = m.load_scenario(TESTS / "model" / name if name.endswith(".toml") else name)
    names = scenario.class_names
    own = (f"priority:{','.join(reversed(names))}", f"hybrid:{names[-1]}")
    policies = [rule for rule in (*RULES, *own) if applies(rule, scenario)]
    return measured(scenario, policies, HORIZONS.get(name, 40))


def users_policies():
    def last_allowed(observation, mask):
        return mask.nonzero()[0][-1]

    def shares(observation):
        return np.tanh(observation[:2] - 1)

    def crowding(c, queue, busy):
        return c.holding_cost(queue) / (1 + busy)

    policies = {
        "function": last_allowed,
        "masked": lambda observation: 0,
        "shares": m.make_agent(shares, "small", control="allocation", interval=0.5),
        "index": m.make_agent("index", "small", index=crowding),
        "index of waits": m.make_agent("index", "small", index=lambda c, wait: wait),
        "stored network": TESTS / "agents" / "small.format-1.npz",
    }
    return measured("small", policies, 60)


def default_settings():
    results = {name: m.benchmark(name, "random", runs=1, jobs=1) for name in HORIZONS}
    return {name: [r.settings.horizon, r.settings.warmup] for name, r in results.items()}


def optimum(name):
    found = m.solve(name)
    return [found.cost, found.busy.tolist(), list(found.best_order), found.shape, found.status]


FIGURES = {
    **{
        f"{name}-v0, {settings}": partial(trajectory, name, settings)
        for name, settings in itertools.product(IDS, SETTINGS)
    },
    **{f"batch, {mode}": partial(batch_trajectory, mode) for mode in ("NextStep", "SameStep")},
    **{f"rules, {name}": partial(rule_costs, name) for name in (*HORIZONS, "every-feature.toml")},
    **{f"optimum, {name}": partial(optimum, name) for name in HORIZONS},
    "users' policies": users_policies,
    "default settings": default_settings,
}


def parameters(function):
    """Name, kind and default. A default that is no plain value is only known to exist."""

    def default(value):
        plain = value is None or isinstance(value, str | int | float | tuple)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "some"

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in listed]


def surface():
    """The signatures of the public names, and the attributes of what they return."""
    result = m.benchmark("small", "fcfs", runs=2, horizon=10)
    objects = {
        "Benchmark": result,
        "PolicyResult": result[0],
        "ClassResult": result[0].classes[0],
        "Settings": result.settings,
        "Scenario": result.scenario,
        "CustomerClass": result.scenario.classes[0],
        "FluidOptimum": result.optimum,
        "ExactOptimum": m.solve_exact("small"),
        "FluidPath": m.fluid_path("small", "gcmuh", horizon=1),
        "Fit": m.fit(TESTS / "released" / "clean.csv"),
        "QueueEnv": gym.make("mcq_gym/Small-v0").unwrapped,
        "QueueVectorEnv": gym.make_vec("mcq_gym/Small-v0").unwrapped,
    }
    attributes = {
        kind: [name for name in dir(value) if not name.startswith("_")]
        for kind, value in objects.items()
    }
    attributes["Agent"] = ["aliases", "name", "observe", "paper", "predict", "scenario"]
    objects["Agent"] = m.make_agent("fcfs", "small")
    assert all(hasattr(objects["Agent"], name) for name in attributes["Agent"])
    callables = {
        name: getattr(m, name)
        for name in m.__all__
        if name != "Agent" and not name.endswith(("Error", "Warning"))
    }
    callables |= {kind: type(objects[kind]) for kind in ("QueueEnv", "QueueVectorEnv")}
    for kind, names in attributes.items():
        methods = [n for n in names if inspect.isfunction(getattr(type(objects[kind]), n, None))]
        callables |= {f"{kind}.{name}": getattr(objects[kind], name) for name in methods}
    attributes["mcq_gym"] = dir(m)
    attributes["ids"] = [name for name in gym.registry if name.startswith("mcq_gym/")]
    attributes["TrainingResult"] = [
        field.name for field in dataclasses.fields(inspect.get_annotations(m.train)["return"])
    ]
    signatures = {name: parameters(f) for name, f in callables.items() if callable(f)}
    return {"attributes": attributes, "signatures": signatures}


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: [f"{'/'.join(p.opts)} = {p.default!r}" for p in command.params]
        for name, command in commands.items()
    }


def paths(data, prefix=""):
    if isinstance(data, list):
        return {path for item in data for path in paths(item, prefix)}
    if isinstance(data, dict):
        inner = (paths(item, f"{prefix}{key}.") for key, item in data.items())
        return {prefix + key for key in data}.union(*inner)
    return set()


def output_keys():
    """The keys of every command's JSON, and the columns of the CSV."""
    with tempfile.TemporaryDirectory() as folder:
        table, log = Path(folder, "table.csv"), TESTS / "released" / "clean.csv"
        commands = [
            ["list"],
            ["solve", "small", "--exact"],
            ["bench", "small", "--policy", "fcfs", "--horizon", "10", "--csv", str(table)],
            ["fit", str(log), "--out", str(Path(folder, "fitted.toml"))],
        ]
        keys = {
            command[0]: sorted(
                paths(json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout))
            )
            for command in commands
        }
        return keys | {"csv": table.read_text().splitlines()[0].split(",")}


def write_record(path, makers, names, keys):
    figures = {name: make() for name, make in makers.items()}
    parts = {"figures": figures, **names, "flags": flags(), "keys": keys}
    sections = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in parts.items()
    ]
    with open(path, "x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    write_record(sys.argv[1], FIGURES, surface(), output_keys())
