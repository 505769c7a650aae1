"""The plain loop, which defines what a user's policy costs.

Wrappers call `step` themselves, while a measurement must stop a run at set times. So a run has two
simulations with the same customers. The policy plays a copy of its own environment, and the
actions that reach the queue there are repeated in the simulation that is measured.
"""

from collections.abc import Iterator

from mcq_gym.policies.users.agent import Act, Runs, RunSetup, UsersAgent, one_by_one


def plain_loop(own: RunSetup, seed: int) -> Iterator[object]:
    """The actions that reach the queue in one run, which has `own` to itself."""
    policy, env = own.policy.started(seed), own.env
    assert env is not None
    env.start(seed)
    while True:
        ended = env.step(policy.act(own.prepare(env.observation, env.mask), env.mask))
        if ended:  # a wrapper began a new episode, and the queue goes on
            policy.reset()
        while env.taken:
            yield env.taken.popleft()


class LoopAgent(UsersAgent):
    """Takes no shortcut."""

    def _start_runs(self, seeds: list[int]) -> Runs:
        def start(own: RunSetup, seed: int) -> Act:
            actions = plain_loop(own, seed)
            return lambda observation, mask: next(actions)

        return one_by_one(self.setup, seeds, start)
