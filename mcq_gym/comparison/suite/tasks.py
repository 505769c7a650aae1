"""The track `classic`. Any change here, or to a task's scenario, is a new version of the suite."""

import json
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from mcq_gym.measurement.scores import Reference
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window
from mcq_gym.numeric import Seeds

VERSION = 1
REFERENCES = resources.files("mcq_gym.comparison.suite") / "references.json"


class TaskLengths(NamedTuple):
    """How a scenario is measured. In `classic` that is about 8 million events.

    They come in as many runs as the scenario can bear, which fill the batches of a Python policy.
    """

    runs: int
    window: Window

    @property
    def seeds(self) -> Seeds:
        """Their purpose keeps them apart from all that training, tuning and benchmarks draw."""
        return run_seeds(VERSION, self.runs, "suite")


TASKS = {
    "emergency-department": TaskLengths(32, Window(30, 300)),
    "reserve": TaskLengths(128, Window(50, 7000)),
    "cross-trained": TaskLengths(128, Window(50, 8000)),
    "shared-line": TaskLengths(128, Window(50, 7000)),
    "loading-docks": TaskLengths(128, Window(200, 35_000)),
    "compute-cluster": TaskLengths(128, Window(100, 9000)),
    "day-clinic": TaskLengths(128, Window(50, 6500)),
    "freight-yard": TaskLengths(128, Window(50, 6500)),
    "backlog": TaskLengths(8, Window(150, 500)),
    "deadlines": TaskLengths(128, Window(1000, 65_000)),
    "warehouse": TaskLengths(128, Window(1000, 100_000)),
    "contact-center": TaskLengths(96, Window(0, 720)),
}

SUITE = tuple(TASKS)
"""The built-in scenarios of the track `classic`."""

REFERENCE_RULES = {"backlog": "rule:fixed,first=calls+mail,burst=mail+calls+600+36"}
"""Where the reference is `tuned`, the rule that was frozen, whatever a later search finds."""


@cache
def references() -> dict[str, Reference]:
    stored = json.loads(REFERENCES.read_text(encoding="utf-8"))["tasks"]
    return {name: Reference(own["policy"], np.array(own["costs"])) for name, own in stored.items()}
