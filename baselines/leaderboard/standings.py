"""The suite's scores, from the stored costs of run.py, stock.py and run_tracks.py."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcq_gym import SUITE, TRACKS
from mcq_gym.comparison.suite.scoring import PLAIN_RULES
from mcq_gym.comparison.suite.tasks import references
from mcq_gym.comparison.suite.tracks import frozen_tasks
from mcq_gym.measurement.scores import geometric_mean
from mcq_gym.numeric import Floats

Results = dict[str, dict]
"""By scenario, what run.py measured."""

STOCK = Path(__file__).with_name("stock.json")
TRACK_RESULTS = Path(__file__).with_name("track_results.json")


class Recipe(NamedTuple):
    algorithm: str
    control: str
    shorter: int  # it takes this many times fewer steps than training/stock.py does by default


TRAINED = {
    "PPO by priorities": Recipe("PPO", "priority", 4),
    "MaskablePPO": Recipe("MaskablePPO", "dispatch", 20),
}
"""The stock learners on the track `large`."""


class TrackEntry(NamedTuple):
    """An entry of `large` or `unseen`, over the seeds that it has finished on every task.

    Attributes:
        scores: By [seed, task].
        events: Those that one seed trained on, over all the tasks. 0 for a rule.
    """

    name: str
    scores: Floats
    events: float

    @property
    def from_scratch(self) -> bool:
        return self.events > 0


class Learner(NamedTuple):
    """A stock learner, over the seeds that it has finished on every task.

    Attributes:
        steps: At each point of its curve.
        curve: Scores by [point, seed, task].
    """

    name: str
    steps: Floats
    curve: Floats


def reference_costs() -> Floats:
    return np.array([references()[task].costs.mean() for task in SUITE])


def scores(results: Results, policy: str) -> Floats:
    """By task. "plain" is each task's best plain rule."""

    def cost(own: dict) -> float:
        if policy == "learned":
            return own["learned"][0]
        return own["costs"][own["policies"]["plain"] if policy == "plain" else policy][0]

    return reference_costs() / [cost(results[task]) for task in SUITE]


def learners() -> list[Learner]:
    stock, found = json.loads(STOCK.read_bytes()), []
    for name, steps in stock["steps"].items():
        curves = {
            (r["seed"], r["task"]): r["curve"] for r in stock["runs"] if r["algorithm"] == name
        }
        seeds = sorted({seed for seed, _ in curves if all((seed, t) in curves for t in SUITE)})
        if seeds:
            costs = np.array([[curves[seed, task] for task in SUITE] for seed in seeds])
            curve = reference_costs() / costs.transpose(2, 0, 1)
            found.append(Learner(name, steps * np.array(stock["curve_at"]), curve))
    return found


def track_entries(track: str) -> list[TrackEntry]:
    """Best first."""
    runs, tasks, found = json.loads(TRACK_RESULTS.read_bytes())["runs"], TRACKS[track], []
    best_known = np.array([np.mean(frozen_tasks()[task]["costs"]) for task in tasks])
    for name in dict.fromkeys(run["entry"] for run in runs):
        own = {(run["seed"], run["task"]): run for run in runs if run["entry"] == name}
        seeds = sorted({seed for seed, _ in own if all((seed, task) in own for task in tasks)})
        if seeds:
            costs = [[own[seed, task]["cost"] for task in tasks] for seed in seeds]
            events = sum(own[seed, task].get("events", 0) for seed in seeds for task in tasks)
            found.append(TrackEntry(name, best_known / costs, events / len(seeds)))
    return sorted(found, key=lambda entry: -geometric_mean(entry.scores))


def shown_entries(track: str) -> list[TrackEntry]:
    """All but the plain rules that are not the best."""
    entries = track_entries(track)
    best = next(entry.name for entry in entries if entry.name in PLAIN_RULES)
    return [entry for entry in entries if entry.name == best or entry.name not in PLAIN_RULES]
