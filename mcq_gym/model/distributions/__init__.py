"""Distributions of times: between arrivals, in service, and of patience.

Stored pickles find the families by this module's name.
"""

from mcq_gym.model.distributions.base import Distribution, Trend, reciprocal
from mcq_gym.model.distributions.bounded import Deterministic, Empirical, Uniform
from mcq_gym.model.distributions.phases import (
    Erlang,
    Exponential,
    Gamma,
    GammaLike,
    Hyperexponential,
)
from mcq_gym.model.distributions.tails import Lognormal, Lomax, Weibull

__all__ = [
    "FAMILIES",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "GammaLike",
    "Hyperexponential",
    "Lognormal",
    "Lomax",
    "Trend",
    "Uniform",
    "Weibull",
    "reciprocal",
]

FAMILIES: dict[str, type[Distribution]] = {
    distribution.family: distribution
    for distribution in (
        Exponential,
        Erlang,
        Gamma,
        Lognormal,
        Hyperexponential,
        Weibull,
        Lomax,
        Uniform,
        Deterministic,
        Empirical,
    )
}
