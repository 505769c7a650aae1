"""Train an unmodified Stable-Baselines3 algorithm from scratch, and score it beside the rules.

python training/stock.py SCENARIO [--algorithm A] [--control priority] [--seed S] [--steps N]
                                  [--save FILE] [--json]
"""

import argparse
import math
import time
from collections.abc import Callable

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

import mcq_gym
from mcq_gym.engine.actions import CONTROLS, checked_interval
from mcq_gym.errors import whole_number
from mcq_gym.files import atomic_path, check_writable, strict_json
from mcq_gym.measurement.windows import event_rate
from mcq_gym.policies.factory import applicable_rules
from mcq_gym.policies.tuning.tuned import shipped_tuned

# More copies step faster, but give an off-policy learner fewer updates.
MOST_COPIES = {"MaskablePPO": 256, "PPO": 256, "DQN": 64, "SAC": 32}
FEWEST_COPIES = 32
ROLLOUT = 32_768  # PPO's steps between updates, over all copies

PRIORITY_COPIES = {"PPO": 64, "SAC": 32}
PRIORITY_EVENTS = 2.5e8  # to train PPO on, which takes about a minute of one core
PRIORITY_STEPS = 20_000, 250_000  # the fewest and the most, whatever the size of the system

DEFAULT_ALGORITHM = {"priority": "PPO", "allocation": "SAC"}
TRAINING = (
    "{algorithm} trained for {steps:,} steps, about {events:,} events, in {cpu_seconds} CPU s."
)


def usual_control(algorithm: str) -> str:
    return "allocation" if algorithm == "SAC" else "dispatch"


def arrivals_in(scenario: mcq_gym.Scenario, span: float) -> float:
    """About how many steps pass in this time, since each customer is at most one start."""
    return span * float(scenario.arrival_rates.mean(axis=0).sum())


def priority_interval(scenario: mcq_gym.Scenario) -> float:
    """Twice the default, which halves the learner's share of the time."""
    return 2 * checked_interval(scenario, None, "priority")


def default_steps(scenario: mcq_gym.Scenario, algorithm: str, control: str | None = None) -> int:
    """The longer a system remembers, the less one choice shows. SAC's steps are the dearest."""
    if control == "priority":
        fewest, most = PRIORITY_STEPS
        each = max(event_rate(scenario) * priority_interval(scenario), 1)
        return round(min(max(PRIORITY_EVENTS / each, fewest), most) / {"SAC": 3}.get(algorithm, 1))
    steps = min(max(12_000 * arrivals_in(scenario, scenario.time_scale), 5e5), 4.9e6)
    return round(steps / {"DQN": 2, "SAC": 10}.get(algorithm, 1))


def new_priority_model(scenario: mcq_gym.Scenario, algorithm: str, seed: int) -> BaseAlgorithm:
    """An untrained model that sets priorities.

    A step is a fixed share of the system's memory, so the settings need not depend on its size.
    Most of the gain lies in the average action, which has dozens of numbers to move a long way.
    Hence many small updates at a high rate, and a policy network too small to fit the noise.
    """
    copies, interval = PRIORITY_COPIES[algorithm], priority_interval(scenario)
    envs = mcq_gym.make_sb3_vec_env(
        scenario, copies, version=1, control="priority", interval=interval, stagger=True
    )
    shared = {
        "gamma": math.exp(-interval / scenario.time_scale),
        "batch_size": 256,
        "seed": seed * copies,
        "device": "cpu",
    }
    if algorithm == "SAC":
        return SAC(
            "MlpPolicy",
            envs,
            learning_rate=LinearSchedule(3e-3, 0, 1),
            learning_starts=2000,
            buffer_size=200_000,
            ent_coef="auto_0.02",
            tau=0.02,
            policy_kwargs={"net_arch": {"pi": [16], "qf": [64, 64]}},
            **shared,
        )
    return PPO(
        "MlpPolicy",
        envs,
        learning_rate=LinearSchedule(1e-2, 0, 1),
        n_steps=16,
        n_epochs=1,
        gae_lambda=0.5,
        clip_range=0.3,
        ent_coef=-0.03,  # narrows the noise as it learns, since the policy is scored without any
        # The usual spread of 1 would cover the whole range of an action.
        policy_kwargs={"log_std_init": -1, "net_arch": {"pi": [8], "vf": [32]}},
        **shared,
    )


def new_model(
    scenario: mcq_gym.Scenario,
    algorithm: str,
    seed: int,
    steps: int,
    make_envs: Callable[..., VecEnv] = mcq_gym.make_sb3_vec_env,
) -> BaseAlgorithm:
    """An untrained model under its usual control, which is to learn for this many steps."""
    memory = arrivals_in(scenario, scenario.time_scale)  # the steps in which a choice is forgotten
    # Each copy must run a good part of that between updates. Otherwise the policy changes faster
    # than the queues can follow, and overshoots. It must also live through a whole schedule.
    copies, cycle = MOST_COPIES[algorithm], arrivals_in(scenario, scenario.cycle or 0)
    while copies > FEWEST_COPIES and (copies * memory / 4 > ROLLOUT or copies * cycle > steps):
        copies //= 2
    control = usual_control(algorithm)
    envs = make_envs(scenario, copies, version=1, control=control)
    if control == "allocation":
        memory = scenario.time_scale / envs.get_attr("interval")[0]
    shared = {
        "gamma": 1 - 1 / (1.5 * memory + 10),
        "learning_rate": LinearSchedule(3e-3, 0, 1),
        "policy_kwargs": {"net_arch": [32, 32]},
        "seed": seed * copies,  # copy i is seeded with this plus i, so seeds share no customers
        "device": "cpu",
    }
    if algorithm == "DQN":
        return DQN(
            "MlpPolicy",
            envs,
            n_steps=int(min(memory / 8 + 2, 32)),
            batch_size=512,
            buffer_size=200_000,
            learning_starts=10_000,
            train_freq=2,
            target_update_interval=10_000,
            exploration_fraction=0.3,
            **shared,
        )
    if algorithm == "SAC":
        return SAC(
            "MlpPolicy",
            envs,
            batch_size=256,
            learning_starts=5000,
            ent_coef="auto_0.1",
            tau=0.02,
            **shared,
        )
    return (MaskablePPO if algorithm == "MaskablePPO" else PPO)(
        "MlpPolicy",
        envs,
        gae_lambda=1 - 1 / (memory / 6 + 2),
        ent_coef=0.02,  # with none, the policy hardens before it has found the queues' balance
        n_steps=ROLLOUT // copies,
        batch_size=1024,
        n_epochs=2,
        **shared,
    )


class EventCount(BaseCallback):
    """The simulated time of the learner's steps, as events at the scenario's average rate."""

    def __init__(self, scenario: mcq_gym.Scenario) -> None:
        super().__init__()
        self.rate, self.events = event_rate(scenario), 0.0

    def _on_step(self) -> bool:
        self.events += self.rate * sum(info["elapsed"] for info in self.locals["infos"])
        return True


def train(
    scenario: mcq_gym.Scenario, algorithm: str, control: str, seed: int, steps: int | None = None
) -> tuple[BaseAlgorithm, dict[str, object]]:
    """A trained model, and what its training took."""
    torch.set_num_threads(1)  # so small a network gains nothing from more
    torch.distributions.Distribution.set_default_validate_args(False)  # for speed alone
    began, count = time.process_time(), EventCount(scenario)
    steps = steps or default_steps(scenario, algorithm, control)
    if control == "priority":
        model = new_priority_model(scenario, algorithm, seed)
    else:
        model = new_model(scenario, algorithm, seed, steps)
    model.learn(steps, count)
    took = {"steps": model.num_timesteps, "events": round(count.events)}
    seconds = round(time.process_time() - began, 1)
    return model, {"algorithm": algorithm, "control": control, **took, "cpu_seconds": seconds}


def run(args: argparse.Namespace) -> None:
    scenario = mcq_gym.load_scenario(args.scenario)
    algorithm = args.algorithm or DEFAULT_ALGORITHM.get(args.control, "MaskablePPO")
    control = args.control or usual_control(algorithm)
    controls = [usual_control(algorithm), *["priority"] * (algorithm in PRIORITY_COPIES)]
    if control not in controls:
        raise mcq_gym.InputError(f"{algorithm} takes --control {' or '.join(controls)}.")
    seed = whole_number("--seed", args.seed, at_most=1_000_000)  # NumPy's seeds end at 2**32
    if args.steps is not None:
        whole_number("--steps", args.steps, at_least=1)
    if args.save and args.save.endswith(".npz") and control == "allocation":
        raise mcq_gym.InputError("a policy file cannot hold an allocation. Save a .zip.")
    if args.save:
        check_writable(args.save, overwrite=args.force)
    model, training = train(scenario, algorithm, control, seed, args.steps)
    learner = mcq_gym.make_agent(model, scenario, name=algorithm)
    if args.save and args.save.endswith(".npz"):
        mcq_gym.save_policy(learner, args.save, overwrite=args.force)
    elif args.save:
        with atomic_path(args.save, overwrite=args.force) as draft, draft.open("wb") as file:
            model.save(file)
    policies = [learner, *applicable_rules(scenario)]
    if control == "priority":
        policies += filter(None, [shipped_tuned(scenario)])
    result = mcq_gym.benchmark(scenario, policies)
    if args.json:
        print(strict_json(result.to_dict() | {"training": training}))
    else:
        print(result, TRAINING.format(**training), sep="\n\n")


def main() -> None:
    names = {name.lower(): name for name in MOST_COPIES}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", help="a built-in name or a TOML file")
    parser.add_argument(
        "--algorithm",
        type=lambda text: names.get(text.lower().replace("-", "").replace("_", ""), text),
        choices=MOST_COPIES,
        help="by default MaskablePPO, or PPO for priorities",
    )
    parser.add_argument(
        "--control", choices=CONTROLS, help="priority suits a large system, with PPO or SAC"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the training alone")
    parser.add_argument("--steps", type=int, help="by default, more for a slower system")
    parser.add_argument(
        "--save", metavar="FILE", help="keep the model as a .zip, or its network as a .npz"
    )
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")
    parser.add_argument("--json", action="store_true", help="print the JSON of `bench` alone")
    try:
        run(parser.parse_args())
    except mcq_gym.InputError as error:
        parser.exit(2, f"{parser.prog}: {error}\n")


if __name__ == "__main__":
    main()
