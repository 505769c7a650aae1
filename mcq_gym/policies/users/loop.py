"""The plain loop, which defines what a user's policy costs.

Wrappers call `step` themselves, while a measurement must stop a run at set times. So a run has two
simulations with the same customers. The policy plays a copy of its own environment, and the
actions that reach the queue there are repeated in the simulation that is measured.
"""

from collections.abc import Callable, Iterator

from mcq_gym.engine.simulation import Masks
from mcq_gym.policies.users.agent import Act, Runs, UsersAgent, one_by_one
from mcq_gym.policies.users.protocol import Observation, Policy
from mcq_gym.policies.users.wrappers import RunEnvironment

Prepare = Callable[[Observation, Masks], Observation]


def plain_loop(
    policy: Policy, env: RunEnvironment, prepare: Prepare, seed: int
) -> Iterator[object]:
    """The actions that reach the queue in one run. `policy` and `env` are the run's own copies."""
    policy = policy.started(seed)
    env.start(seed)
    while True:
        ended = env.step(policy.act(prepare(env.observation, env.mask), env.mask))
        if ended:  # a wrapper began a new episode, and the queue goes on
            policy.reset()
        while env.taken:
            yield env.taken.popleft()


class LoopAgent(UsersAgent):
    """Takes no shortcut."""

    def _start_runs(self, seeds: list[int]) -> Runs:
        prepare = self.setup.prepare.frozen()

        def start(policy: Policy, env: RunEnvironment | None, seed: int) -> Act:
            assert env is not None
            actions = plain_loop(policy, env, prepare.__call__, seed)
            return lambda observation, mask: next(actions)

        return one_by_one(self.setup, seeds, start)
