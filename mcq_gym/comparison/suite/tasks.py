"""What a version of the suite fixes. Any change here, or to a task's scenario, is a new version."""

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


class Task(NamedTuple):
    """How a scenario is measured: about 8 million events, in as many runs as it can bear.

    Many runs fill the batches of a policy in Python.
    """

    runs: int
    window: Window

    @property
    def seeds(self) -> Seeds:
        """Their purpose keeps them apart from all that training, tuning and benchmarks draw."""
        return run_seeds(VERSION, self.runs, "suite")


TASKS = {
    "emergency-department": Task(32, Window(30, 300)),
    "reserve": Task(128, Window(50, 7000)),
    "cross-trained": Task(128, Window(50, 8000)),
    "shared-line": Task(128, Window(50, 7000)),
    "loading-docks": Task(128, Window(200, 35_000)),
    "compute-cluster": Task(128, Window(100, 9000)),
    "day-clinic": Task(128, Window(50, 6500)),
    "freight-yard": Task(128, Window(50, 6500)),
    "backlog": Task(8, Window(150, 500)),
    "deadlines": Task(128, Window(1000, 65_000)),
    "warehouse": Task(128, Window(1000, 100_000)),
    "contact-center": Task(96, Window(0, 720)),
}

SUITE = tuple(TASKS)
"""The built-in scenarios that make up the benchmark suite."""


@cache
def references() -> dict[str, Reference]:
    stored = json.loads(REFERENCES.read_text(encoding="utf-8"))["tasks"]
    return {name: Reference(own["policy"], np.array(own["costs"])) for name, own in stored.items()}
