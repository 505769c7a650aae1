"""`generalist`: the shipped network that the skills' rows share, which runs on any scenario."""

import functools
from importlib import resources

from mcq_gym.agents.base import Agent
from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.errors import one_of
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.policy_file import SHIPPED, read_policy

FILE_NAME = "generalist.npz"


@functools.cache
def generalist_network() -> SharedNetwork:
    with resources.as_file(SHIPPED / FILE_NAME) as path:
        _, network = read_policy(path)
    assert isinstance(network, SharedNetwork)
    return network


def generalist(scenario: Scenario, observe: str = "full") -> Agent:
    """With `observe="skills"` its `predict` takes rows, of this system or of any other."""
    one_of("observe", observe, ("full", "skills"))
    return generalist_network().agent("generalist", scenario, {"observe": observe})
