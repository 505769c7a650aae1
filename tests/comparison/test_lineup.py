"""What a built-in name means in a benchmark that is given an environment."""

import gymnasium as gym
import pytest

from mcq_gym.comparison.lineup import entry_for
from mcq_gym.measurement.workers import Workers


@pytest.mark.parametrize(
    ("name", "settings", "reads_and_acts"),
    [
        ("gcmu", {"observe": "servers"}, ("full", "dispatch")),
        ("learned", {"observe": "servers"}, ("servers", "dispatch")),
        ("learned", {"control": "allocation"}, ("full", "dispatch")),
        ("target", {"control": "allocation"}, ("servers", "allocation")),
        ("priority", {"control": "priority"}, ("servers", "dispatch")),
        ("tuned", {"control": "priority", "observe": "skills"}, ("full", "dispatch")),
    ],
)
def test_a_yardstick_follows_the_environment_only_where_it_has_a_form_for_it(
    name, settings, reads_and_acts
):
    env = gym.make("mcq_gym/EmergencyDepartment-v1", **settings)
    entry = entry_for(name, env.unwrapped.scenario, Workers(1), "mine", env)
    assert (entry.agent.observe, entry.agent.control) == reads_and_acts
    assert entry.name == "mine"
