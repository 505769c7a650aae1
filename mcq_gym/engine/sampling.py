"""The noise with which a network's actions are drawn.

It is that of `numpy.random.default_rng(seed).gumbel`, draw for draw, so a network makes the same
choices inside the engine as outside it. That generator is O'Neill's PCG64: a 128-bit linear
congruence, whose halves are mixed and rotated.
"""

import math

import numpy as np

from mcq_gym.engine.intrinsics import u64
from mcq_gym.engine.jit import inlined
from mcq_gym.engine.state import System
from mcq_gym.engine.variates import uniform

WORDS = 4  # the state and the increment, each with its high half first
_FACTOR_HIGH, _FACTOR_LOW = u64(0x2360ED051FC65DA4), u64(0x4385DF649FCCF645)
_HALF, _LOW_HALF = u64(32), u64(2**32 - 1)


def stream_of(seed: int) -> tuple[int, ...]:
    """What `System.noise_stream` starts from."""
    words = np.random.PCG64(seed).state["state"]
    return (*divmod(words["state"], 2**64), *divmod(words["inc"], 2**64))


@inlined
def _product_high(a: int, b: int) -> int:
    """The high half of a · b."""
    a_high, a_low, b_high, b_low = a >> _HALF, a & _LOW_HALF, b >> _HALF, b & _LOW_HALF
    middle = a_high * b_low + (a_low * b_low >> _HALF)
    return a_high * b_high + (middle >> _HALF) + (a_low * b_high + (middle & _LOW_HALF) >> _HALF)


@inlined
def next_uniform(s: System) -> float:
    stream = s.noise_stream
    if not stream[3]:  # nobody seeded it, as in a fork of an environment
        draw, s.clock.tie_stream = uniform(s.clock.tie_stream)
        return draw
    high = (
        stream[0] * _FACTOR_LOW + stream[1] * _FACTOR_HIGH + _product_high(stream[1], _FACTOR_LOW)
    )
    low = stream[1] * _FACTOR_LOW + stream[3]
    high += stream[2] + u64(low < stream[3])
    stream[0], stream[1] = high, low
    mixed, turn = high ^ low, high >> u64(58)
    bits = (mixed >> turn) | (mixed << ((u64(64) - turn) & u64(63)))
    return float(bits >> u64(11)) * 2.0**-53


@inlined
def gumbel(draw: float) -> float:
    return -math.log(-math.log(1 - draw))
