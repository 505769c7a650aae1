"""Scoring each action from the present, by simulating a rule on futures that the actions share."""

import gymnasium
import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.envs.random_systems import RandomEnv
from mcq_gym.envs.single import QueueEnv
from mcq_gym.errors import InputError, number, shown, whole_number
from mcq_gym.numeric import Floats
from mcq_gym.policies.factory import make_agent


def rollout_costs(
    env: gymnasium.Env[object, object],
    policy: Agent | str,
    *,
    horizon: float,
    futures: int = 64,
    seed: int | None = None,
) -> Floats:
    """What each action would cost from the present, as [action, future].

    In each future, the action is taken and then `policy` makes every choice, inside the engine.
    The futures are forks of `env`, and every action meets the same ones, so differences between
    actions are far more exact than the costs. A masked action costs infinity. `env` is unchanged.

    Args:
        env: A single environment under dispatch, which waits for an action.
        policy: A rule or a compiled network. Make it once with `make_agent`, which saves time.
        horizon: How long each future lasts. It ends sooner where the day closes.
        futures: How many there are.
        seed: The same seed gives the same futures.

    Example:
        >>> import gymnasium, mcq_gym
        >>> env = gymnasium.make("mcq_gym/Reserve-v1")
        >>> _ = env.reset(seed=0)
        >>> costs = mcq_gym.rollout_costs(env, "gcmu", horizon=2.0, futures=100, seed=0)
        >>> costs.shape
        (3, 100)
        >>> _ = env.step(costs.mean(axis=1).argmin())
    """
    queue = getattr(env, "unwrapped", None)
    if not isinstance(queue, QueueEnv):
        raise InputError(f"rollouts need a single mcq_gym environment, got {shown(env)}.")
    if isinstance(queue, RandomEnv):
        raise InputError("rollouts need one system. Here, plan in `env.unwrapped.fork(seed)`.")
    if queue.control != "dispatch":
        raise InputError(
            f'under control="{queue.control}" there is no list of actions to score. '
            "Try your own in `env.unwrapped.fork(seed)`."
        )
    episodes = queue._episodes
    if not len(episodes.simulation.at_choice()):
        raise InputError("the environment waits for no action. Call `reset` first.")
    if isinstance(policy, Agent) and policy.scenario is queue.scenario:
        agent = policy
    else:
        agent = make_agent(policy, queue.scenario)
    if not agent.can_drive(episodes.simulation):
        raise InputError(
            f"{shown(agent.name)} cannot run inside this environment's engine. Rollouts follow a "
            "rule, or a compiled network for the same observations. Step any other policy in "
            "`env.unwrapped.fork(seed)`."
        )
    entropy = None if seed is None else whole_number("seed", seed, at_most=2**64 - 1)
    count = whole_number("futures", futures, at_least=1, at_most=10**6)
    seeds = np.random.SeedSequence(entropy).generate_state(count, np.uint64).astype(np.uint64)
    return episodes.rollout_costs(agent, number("horizon", horizon, above=0), seeds)
