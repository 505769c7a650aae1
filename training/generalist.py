"""Train `generalist`, and put it in place.

    python training/generalist.py [--rounds N] [--seed S] [--jobs N] [--out FILE]

Every round tries the network on a few systems that it has never met, and takes one step. The
result depends on the seed, but not on `--jobs`. For a cluster, call `train(executor=...)` with any
`concurrent.futures.Executor`. A run that was stopped goes on from its last round, which it keeps
under runs/. Delete that folder to train afresh.
"""

import argparse
import pickle
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from generalist_systems import training_system
from joblib.externals.loky import ProcessPoolExecutor

from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.engine.networks import Dense
from mcq_gym.files import atomic_path
from mcq_gym.learning.evolution import Adam, PairedCopies, Shape
from mcq_gym.model.skill_rows.columns import COLUMNS
from mcq_gym.policies.generalist import FILE_NAME
from mcq_gym.policies.policy_file import FOR_ANY_SCENARIO, write_policy

ROOT = Path(__file__).parents[1]
ROUNDS, SYSTEMS, PAIRS = 2200, 24, 12  # the last two in each round, and on each system
UNITS = 14  # with the linear score and the guard, one block of the engine's
# Two copies soon part ways under any change, so the noise is the same for a small one and a large.
SPREAD, STEP, DECAY = 0.12, 0.012, 0.02
COOLING = (
    0.6  # the last share of the rounds, over which the step shrinks to 0, and the spread to half
)
# In a network that read every column, leaving out any one of these cost nothing.
UNREAD = ("share of class", "skill busy", "linked queues")

# Serve the high index on the pool that suits it, and keep servers for dearer classes.
FIRST_GUESS = {"index": 1.0, "near index": 0.5, "fit": 0.7, "safety": 0.5, "free": 0.3}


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


def gradient_on(shape, weights, spread, seed, number):
    copies = PairedCopies(training_system(number), [seed, number])
    return copies.gradient(shape, weights, spread, PAIRS)


def train(rounds=ROUNDS, seed=0, executor: Executor | None = None, progress=None):
    """The layers of a trained network. `progress` is a file in which to keep each round."""
    if progress and progress.exists():
        shape, weights, adam = pickle.loads(progress.read_bytes())
    else:
        shape, weights = first_guess(seed)
        adam = Adam(len(weights))
    spread_over = executor.map if executor else map
    while (done := adam.steps) < rounds:
        numbers = range(done * SYSTEMS, (done + 1) * SYSTEMS)
        heat = min((1 - done / rounds) / COOLING, 1)
        trial = partial(gradient_on, shape, weights, SPREAD * (1 + heat) / 2, seed)
        gradients = np.array(list(spread_over(trial, numbers)))
        # No system may count for more than three times the usual one.
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        gradients *= np.minimum(3 * np.median(lengths) / (lengths + 1e-12), 1)
        step = STEP * min(done / 10 + 0.1, heat)
        weights = weights + step * (adam.step(gradients.mean(axis=0)) - DECAY * weights)
        if progress:
            with atomic_path(progress, overwrite=True) as draft:
                draft.write_bytes(pickle.dumps((shape, weights, adam)))
        if adam.steps % 50 == 0:
            print(f"round {adam.steps} of {rounds}", flush=True)
    return shape.layers(weights)


def save(layers, path, training):
    write_policy(path, replace(FOR_ANY_SCENARIO, training=training), SharedNetwork(layers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, default=ROOT / "mcq_gym/policies/shipped" / FILE_NAME)
    args = parser.parse_args()
    (ROOT / "runs").mkdir(exist_ok=True)
    progress = ROOT / "runs" / f"generalist.seed-{args.seed}.rounds-{args.rounds}.pickle"
    with ProcessPoolExecutor(args.jobs, env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        layers = train(args.rounds, args.seed, executor=pool, progress=progress)
    save(layers, args.out, {"seed": args.seed, "rounds": args.rounds})
