"""A Gymnasium testbed for scheduling a multiclass many-server queue with abandonment.

Importing the package registers its environments. Everything else loads on first use, so that
the import costs little more than Gymnasium's own.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcq_gym import ids, moved
from mcq_gym.version import __version__ as __version__

if TYPE_CHECKING:
    from mcq_gym.agents.base import Agent as Agent
    from mcq_gym.agents.base import PolicyWarning as PolicyWarning
    from mcq_gym.comparison.benchmark import benchmark as benchmark
    from mcq_gym.comparison.records import records as records
    from mcq_gym.comparison.results import Benchmark as Benchmark
    from mcq_gym.comparison.suite.entries import SuiteEntry as SuiteEntry
    from mcq_gym.comparison.suite.results import SuiteScores as SuiteScores
    from mcq_gym.comparison.suite.scoring import score_suite as score_suite
    from mcq_gym.comparison.suite.tasks import SUITE as SUITE
    from mcq_gym.comparison.suite.tracks import TRACKS as TRACKS
    from mcq_gym.envs.factory import make_sb3_vec_env as make_sb3_vec_env
    from mcq_gym.errors import InputError as InputError
    from mcq_gym.fitting.fit import fit as fit
    from mcq_gym.fitting.result import Fit as Fit
    from mcq_gym.learning.progress import TrainingResult as TrainingResult
    from mcq_gym.learning.train import train as train
    from mcq_gym.measurement.cautions import ScoreWarning as ScoreWarning
    from mcq_gym.measurement.drift import DriftWarning as DriftWarning
    from mcq_gym.measurement.findings import ClassResult as ClassResult
    from mcq_gym.measurement.findings import PolicyResult as PolicyResult
    from mcq_gym.model.costs import PiecewiseLinearCost as PiecewiseLinearCost
    from mcq_gym.model.costs import PowerCost as PowerCost
    from mcq_gym.model.distributions import Deterministic as Deterministic
    from mcq_gym.model.distributions import Empirical as Empirical
    from mcq_gym.model.distributions import Erlang as Erlang
    from mcq_gym.model.distributions import Exponential as Exponential
    from mcq_gym.model.distributions import Gamma as Gamma
    from mcq_gym.model.distributions import Hyperexponential as Hyperexponential
    from mcq_gym.model.distributions import Lognormal as Lognormal
    from mcq_gym.model.distributions import Lomax as Lomax
    from mcq_gym.model.distributions import Uniform as Uniform
    from mcq_gym.model.distributions import Weibull as Weibull
    from mcq_gym.model.pools import Pool as Pool
    from mcq_gym.model.random_family import random_scenario as random_scenario
    from mcq_gym.model.scenario import CustomerClass as CustomerClass
    from mcq_gym.model.scenario import Scenario as Scenario
    from mcq_gym.model.scenario_file import list_scenarios as list_scenarios
    from mcq_gym.model.scenario_file import load_scenario as load_scenario
    from mcq_gym.model.scenario_file import save_scenario as save_scenario
    from mcq_gym.policies.exact_cost import exact_cost as exact_cost
    from mcq_gym.policies.factory import make_agent as make_agent
    from mcq_gym.policies.policy_file import save_policy as save_policy
    from mcq_gym.policies.rollouts import rollout_costs as rollout_costs
    from mcq_gym.reporting.policy_map import policy_map as policy_map
    from mcq_gym.staffing.result import Staffing as Staffing
    from mcq_gym.staffing.staff import staff as staff
    from mcq_gym.theory.exact.optimum import ExactOptimum as ExactOptimum
    from mcq_gym.theory.exact.optimum import solve_exact as solve_exact
    from mcq_gym.theory.fluid.optimum import FluidOptimum as FluidOptimum
    from mcq_gym.theory.fluid.optimum import solve as solve
    from mcq_gym.theory.fluid.path import FluidPath as FluidPath
    from mcq_gym.theory.fluid.path import fluid_path as fluid_path
    from mcq_gym.theory.knapsacks.solvers import Knapsack as Knapsack
    from mcq_gym.theory.knapsacks.solvers import fractional_knapsack as fractional_knapsack
    from mcq_gym.theory.knapsacks.solvers import (
        fractional_zero_one_knapsack as fractional_zero_one_knapsack,
    )
    from mcq_gym.theory.knapsacks.solvers import zero_one_knapsack as zero_one_knapsack

_PUBLIC = {
    "agents.base": "Agent PolicyWarning",
    "policies.exact_cost": "exact_cost",
    "policies.factory": "make_agent",
    "policies.policy_file": "save_policy",
    "policies.rollouts": "rollout_costs",
    "envs.factory": "make_sb3_vec_env",
    "errors": "InputError",
    "comparison.benchmark": "benchmark",
    "comparison.records": "records",
    "comparison.suite.entries": "SuiteEntry",
    "comparison.suite.tracks": "TRACKS",
    "comparison.suite.scoring": "score_suite",
    "comparison.suite.tasks": "SUITE",
    "fitting.fit": "fit",
    "comparison.results": "Benchmark",
    "comparison.suite.results": "SuiteScores",
    "measurement.findings": "ClassResult PolicyResult",
    "measurement.cautions": "ScoreWarning",
    "measurement.drift": "DriftWarning",
    "fitting.result": "Fit",
    "learning.progress": "TrainingResult",
    "staffing.result": "Staffing",
    "learning.train": "train",
    "model.costs": "PiecewiseLinearCost PowerCost",
    "model.distributions": "Deterministic Empirical Erlang Exponential Gamma Hyperexponential "
    "Lognormal Lomax Uniform Weibull",
    "model.pools": "Pool",
    "model.random_family": "random_scenario",
    "model.scenario": "CustomerClass Scenario",
    "model.scenario_file": "list_scenarios load_scenario save_scenario",
    "reporting.policy_map": "policy_map",
    "staffing.staff": "staff",
    "theory.exact.optimum": "ExactOptimum solve_exact",
    "theory.fluid.path": "FluidPath fluid_path",
    "theory.knapsacks.solvers": "Knapsack fractional_knapsack fractional_zero_one_knapsack "
    "zero_one_knapsack",
    "theory.fluid.optimum": "FluidOptimum solve",
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted(_HOMES)

ENVIRONMENT_IDS = {name: ids.environment_id(name, 0) for name in ids.BUILT_IN}
"""The `-v0` id of each built-in scenario. Each has a `-v1`, and `mcq_gym/Queue-v1` takes any."""

ids.register()
moved.register()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mcq_gym' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mcq_gym.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "ENVIRONMENT_IDS", "__version__"]
