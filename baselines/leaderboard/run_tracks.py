"""Measure the leaderboard's entries on the tracks `large` and `unseen`, into track_results.json.

    python baselines/leaderboard/run_tracks.py [--entry E] [--task T] [--seed S] [--again]

It saves after every run and skips the runs that it has, so it can be stopped and started again.
Give --again after a change to a policy or a recipe. It stores costs, so the references may be
measured before or after. `run.py --stage page` then writes the page.
"""

import argparse
import json
import runpy
import tempfile
import time
from pathlib import Path

from filelock import FileLock
from references import NAMES, costs, plan_of
from standings import TRACK_RESULTS, TRAINED

import mcq_gym
from mcq_gym.comparison.suite.scoring import PLAIN_RULES
from mcq_gym.files import write_text
from mcq_gym.learning.plan import DEFAULT_STEPS
from mcq_gym.numeric import rounded

FIXED = (*PLAIN_RULES, "tuned", "generalist")
LEARNING = ("learned", *TRAINED)
SEEDS = (1, 2, 3)  # seed 0 chose the recipe's settings


def trained(scenario: mcq_gym.Scenario, entry: str, seed: int) -> tuple[object, dict[str, float]]:
    """A model from the recipe of training/stock.py, and what its training took."""
    recipe = runpy.run_path(str(Path(__file__).parents[2] / "training" / "stock.py"))
    algorithm, control, shorter = TRAINED[entry]
    steps = recipe["default_steps"](scenario, algorithm, control) // shorter
    model, took = recipe["train"](scenario, algorithm, control, seed, steps)
    return model, {key: took[key] for key in ("steps", "events", "cpu_seconds")}


def learned(scenario: mcq_gym.Scenario, seed: int) -> mcq_gym.Agent:
    """What `train` gives on a tenth of its usual budget, or `tuned` where it does not run."""
    if scenario.preemption:
        return mcq_gym.make_agent("tuned", scenario)
    with tempfile.TemporaryDirectory() as folder:
        mcq_gym.train(scenario, folder, seed=seed, steps=DEFAULT_STEPS // 10, progress=False)
        return mcq_gym.make_agent(folder, scenario)


def measure(entry: str, task: str, seed: int) -> dict[str, float]:
    plan, run = plan_of(task), {}
    policy: object = plan.tuned if entry == "tuned" and plan.tuned else entry
    if entry in TRAINED:
        policy, run = trained(plan.scenario, entry, seed)
    elif entry == "learned":
        policy = learned(plan.scenario, seed)
    (own,) = costs(plan, [mcq_gym.make_agent(policy, plan.scenario)])
    return {"cost": rounded(float(own.mean()), digits=7), **run}


def stored() -> list[dict]:
    return json.loads(TRACK_RESULTS.read_bytes())["runs"] if TRACK_RESULTS.exists() else []


def save(key: dict[str, object], figures: dict[str, float]) -> None:
    """A line for each run. Another process may be at work on other runs."""
    with FileLock(Path(tempfile.gettempdir(), "mcq-gym-leaderboard.lock")):
        runs = [*(run for run in stored() if not key.items() <= run.items()), key | figures]
        runs.sort(key=lambda run: (run["entry"], NAMES.index(run["task"]), run["seed"]))
        lines = ",\n".join(map(json.dumps, runs))
        write_text(TRACK_RESULTS, f'{{"format": 1, "runs": [\n{lines}\n]}}\n', overwrite=True)


def main() -> None:
    entries = (*FIXED, *LEARNING)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--entry", action="append", choices=entries, help="by default, all")
    parser.add_argument("--task", action="append", choices=NAMES, help="by default, all")
    parser.add_argument("--seed", action="append", choices=SEEDS, type=int, help="by default, all")
    parser.add_argument("--again", action="store_true", help="repeat the runs that are stored")
    args = parser.parse_args()
    for entry in args.entry or entries:
        # A learner trains on each task, which `unseen` forbids.
        tasks = mcq_gym.TRACKS["large"] if entry in LEARNING else NAMES
        for seed in (args.seed or SEEDS) if entry in LEARNING else [0]:
            for task in filter(tasks.__contains__, args.task or NAMES):
                key = {"entry": entry, "task": task, "seed": seed}
                if args.again or not any(key.items() <= run.items() for run in stored()):
                    started = time.process_time()
                    save(key, figures := measure(entry, task, seed))
                    print(key | figures, f"{time.process_time() - started:.1f} s", flush=True)


if __name__ == "__main__":
    main()
