"""The environments' ids. Each built-in scenario has one of each version."""

from importlib import resources

import gymnasium

VERSIONS = (0, 1)

# The names are here, and not in `model`, because importing that would load SciPy.
SCENARIO_FILES = resources.files("mcq_gym") / "model" / "scenarios"
PREEMPTIVE = {f"{name}-preemptive": name for name in ("bank-teams", "helping-team", "two-by-two")}
"""The built-in scenarios that are another one's file with `preemption = true`."""
_FILES = (file.name for file in SCENARIO_FILES.iterdir() if file.name.endswith(".toml"))
BUILT_IN = sorted([*(name.removesuffix(".toml") for name in _FILES), *PREEMPTIVE])


RANDOM = "mcq_gym/Random-v1"


def environment_id(name: str, version: int = VERSIONS[-1]) -> str:
    """Such as "mcq_gym/CallCenter-v1" for "call-center"."""
    return f"mcq_gym/{name.title().replace('-', '')}-v{version}"


def register() -> None:
    """Register every built-in scenario, `Queue`, which is for any other, and `Random`."""
    gymnasium.register(
        RANDOM,
        entry_point="mcq_gym.envs.random_systems:RandomEnv",
        vector_entry_point="mcq_gym.envs.random_systems:RandomVectorEnv",
    )
    scenarios = {name: name for name in BUILT_IN} | {"queue": "emergency-department"}
    for name, scenario in scenarios.items():
        for version in VERSIONS:
            gymnasium.register(
                environment_id(name, version),
                entry_point="mcq_gym.envs.single:QueueEnv",
                vector_entry_point="mcq_gym.envs.vector:QueueVectorEnv",
                kwargs={"scenario": scenario} | ({"version": version} if version else {}),
            )
