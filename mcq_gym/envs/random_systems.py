"""`mcq_gym/Random-v1`: an environment that draws a new system at each reset, and its batch."""

from mcq_gym.envs.episodes import Episodes
from mcq_gym.envs.random_episodes import RandomEpisodes
from mcq_gym.envs.single import QueueEnv
from mcq_gym.envs.vector import QueueVectorEnv
from mcq_gym.errors import InputError


class RandomEnv(QueueEnv):
    """Each episode is on another system, so that one policy learns to run them all.

    Steps, masks and infos are those of a `-v1` `QueueEnv` with `observe="skills"`, and `scenario`
    is the present system. The last step's info has no "gap".

    ## Observation and action
    The observation has a row for each skill, and rows of zeros fill it up to `rows`. Under dispatch
    there is an action for each row, and a last one for hold. Those of the padding are masked, as is
    hold where the system allows no idling. Under control by priorities the action is a number for
    each row, and stands for the system's default interval. Those of the padding are ignored.

    ## Reward
    An episode's return is, on average, the percentage of `gcmu`'s cost that the policy saves. With
    `reward="cost"` it is minus the cost, in each system's own unit.

    Args:
        seeds: The training set: a range or list of seeds for `random_scenario`. By default, all
            from 1,000 up to a billion, which leaves out those that are kept for testing.
        size, servers, classes, pools, variety: As `random_scenario` takes them.
        scenarios: In place of all the above, a list of scenarios, built-in names or files.
        rows: How many the observation has. By default, the most skills that a system may have.
        horizon: An episode's length, in units of its system's `time_scale`: 25 by default. With a
            schedule it is rounded up to whole cycles, and a day that ends is one episode.
        control: "dispatch" or "priority".
        reward, mask_in_observation, render_mode: As for `QueueEnv`.

    Example:
        >>> import gymnasium
        >>> import mcq_gym
        >>> env = gymnasium.make("mcq_gym/Random-v1", seeds=range(1000, 1200))
        >>> observation, info = env.reset(seed=0)
        >>> observation.shape, info["action_mask"].shape
        ((32, 32), (33,))
    """

    def __init__(self, **settings: object) -> None:
        self._adopt(RandomEpisodes(1, **settings))  # type: ignore[arg-type]


class RandomVectorEnv(QueueVectorEnv):
    """Copies of `RandomEnv`, whose different systems are all stepped in one compiled call.

    `get_attr("scenario")` gives each copy's present system.
    """

    _episodes: RandomEpisodes

    def __init__(self, num_envs: int = 1, **settings: object) -> None:
        for name in settings.keys() & {"threads", "stagger"}:
            raise InputError(f"mcq_gym/Random-v1 has no setting {name}.")
        super().__init__("", num_envs, **settings)  # type: ignore[arg-type]

    def _new_episodes(self, _: object, __: int, settings: dict[str, object]) -> Episodes:
        return RandomEpisodes(self.num_envs, **settings)  # type: ignore[arg-type]

    def get_in_copy(self, row: int, name: str) -> object:
        if name == "scenario":
            return self._episodes.system(row).simulation.scenario
        if name == "reward_scale":
            return self._episodes.system(row).reward_scale
        return super().get_in_copy(row, name)
