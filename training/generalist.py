"""Train `generalist`, and put it in place.

    python training/generalist.py [--seed S] [--jobs N] [--out FILE]

Every round tries the network on a few systems that it has never met, and takes one step. The
result depends on the seed, but not on `--jobs`. For a cluster, call `train(executor=...)` with any
`concurrent.futures.Executor`. A run that was stopped goes on from its last round, which it keeps
under runs/. Delete that folder to train afresh.
"""

import argparse
import pickle
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from generalist_systems import polishing_system, training_system
from joblib.externals.loky import ProcessPoolExecutor

from mcq_gym import Scenario
from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.engine.networks import Dense
from mcq_gym.files import atomic_path
from mcq_gym.learning.evolution import Adam, PairedCopies, Shape
from mcq_gym.model.skill_rows.columns import COLUMNS
from mcq_gym.policies.generalist import FILE_NAME
from mcq_gym.policies.policy_file import FOR_ANY_SCENARIO, write_policy

ROOT = Path(__file__).parents[1]
SYSTEMS, PAIRS = 24, 12  # in each round, and on each system
UNITS = 14  # with the linear score and the guard, one block of the engine's
DECAY = 0.02
COOLING = 0.6  # the last share of a stage, over which its step shrinks to 0 and its spread to half
# In a network that read every column, leaving out any one of these cost nothing.
UNREAD = ("share of class", "skill busy", "linked queues")

# Serve the high index on the pool that suits it, and keep servers for dearer classes.
FIRST_GUESS = {"index": 1.0, "near index": 0.5, "fit": 0.7, "safety": 0.5, "free": 0.3}


class Stage(NamedTuple):
    start: int  # the rounds before it
    rounds: int
    draw: Callable[[int], Scenario]
    spread: float
    step: float


# Two copies soon part ways under any change, so a large spread has no more noise than a small one.
LEARNING = Stage(0, 2200, training_system, spread=0.12, step=0.012)
# Where waiting is rare, only large changes show an effect. The weights have grown by now, too.
POLISHING = Stage(LEARNING.rounds, 300, polishing_system, spread=0.2, step=0.008)
ROUNDS = LEARNING.rounds + POLISHING.rounds


def first_guess(seed):
    """A network that scores as `FIRST_GUESS` does. Its units come in pairs that cancel."""
    slopes = np.array([FIRST_GUESS.get(name, 0.0) for name in COLUMNS])
    linear = [Dense(slopes[None].astype(np.float32), np.zeros(1, np.float32), "identity")]
    trials = (PairedCopies(training_system(number), [seed, number]) for number in range(200))
    rows = np.concatenate([trial.sampled_rows(linear)[:50] for trial in trials])
    shape = Shape.fitted(rows, UNITS)
    count = shape.whitening.shape[1]
    weights = np.zeros((UNITS + 1) * (count + 1) + UNITS)
    inner, outer = shape.parts(weights)
    inner[0] = np.r_[np.linalg.pinv(shape.whitening) @ slopes, slopes @ shape.centre]
    drawn = np.random.default_rng(seed).normal(0, count**-0.5, (UNITS // 2, count + 1))
    inner[1:], outer[:] = np.repeat(drawn, 2, axis=0), np.resize([0.3, -0.3], UNITS)
    return shape.without(UNREAD), weights


def gradient_on(stage, shape, weights, spread, seed, number):
    return PairedCopies(stage.draw(number), [seed, number]).gradient(shape, weights, spread, PAIRS)


def improved(shape, weights, adam, stage, seed, spread_over):
    """The weights after one more round."""
    done = adam.steps
    heat = min((1 - done / stage.rounds) / COOLING, 1)
    trial = partial(gradient_on, stage, shape, weights, stage.spread * (1 + heat) / 2, seed)
    first = (stage.start + done) * SYSTEMS
    gradients = np.array(list(spread_over(trial, range(first, first + SYSTEMS))))
    # No system may count for more than three times the usual one.
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    gradients *= np.minimum(3 * np.median(lengths) / (lengths + 1e-12), 1)
    step = stage.step * min(done / 10 + 0.1, heat)
    return weights + step * (adam.step(gradients.mean(axis=0)) - DECAY * weights)


def after_stage(shape, weights, stage, seed, executor, folder):
    adam, progress = Adam(len(weights)), folder and folder / f"from-round-{stage.start}.pickle"
    if progress and progress.exists():
        weights, adam = pickle.loads(progress.read_bytes())
    while adam.steps < stage.rounds:
        weights = improved(shape, weights, adam, stage, seed, executor.map if executor else map)
        if progress:
            with atomic_path(progress, overwrite=True) as draft:
                draft.write_bytes(pickle.dumps((weights, adam)))
        if adam.steps % 50 == 0:
            print(f"round {stage.start + adam.steps} of {ROUNDS}", flush=True)
    return weights


def train(seed=0, executor: Executor | None = None, folder: Path | None = None):
    """The layers of a trained network. Each round is kept in `folder`."""
    shape, weights = first_guess(seed)
    learned = after_stage(shape, weights, LEARNING, seed, executor, folder)
    polished = after_stage(shape, learned, POLISHING, seed, executor, folder)
    # On validation systems, the last third of the way lost as much as it gained.
    return shape.layers((learned + 2 * polished) / 3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, default=ROOT / "mcq_gym/policies/shipped" / FILE_NAME)
    args = parser.parse_args()
    (folder := ROOT / "runs" / f"generalist.seed-{args.seed}").mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(args.jobs, env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        network = SharedNetwork(train(args.seed, pool, folder))
    header = replace(FOR_ANY_SCENARIO, training={"seed": args.seed, "rounds": ROUNDS})
    write_policy(args.out, header, network)
