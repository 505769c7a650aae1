"""The linear programmes that send the classes' work to the pools.

Everything is a share, which keeps the programmes well scaled. Skill k carries a share f_k of its
class's load, and so takes a share a_k f_k of its pool, with a_k = (λ_i/μ_i) / (s_k n_j). Class i
is served to the share u_i = Σ f_k, and each pool must have Σ a_k f_k ≤ 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcq_gym.model.linear_programme import minimise
from mcq_gym.model.pools import Skills
from mcq_gym.numeric import Floats, Indices

RESOLUTION = 1e-9
"""Shares closer than this are the same: ten times the least tolerance that HiGHS takes."""


class Offers(NamedTuple):
    """Stretches of service that may be bought: up to `width` more for class `class_index`."""

    class_index: Indices
    width: Floats
    slope: Floats  # the change in cost for each unit of it


class Routed(NamedTuple):
    flows: Floats  # f, by skill
    prices: Floats  # by pool, what the whole of it is worth at the margin


_NO_OFFERS = Offers(np.zeros(0, np.intp), np.zeros(0), np.zeros(0))


class Routing:
    """The pools and loads of one period."""

    def __init__(self, skills: Skills, loads: Floats, sizes: Indices) -> None:
        self.skills, self.loads, self.sizes = skills, loads, sizes
        self._servers = loads[skills.class_index] / skills.speed  # to carry the whole load
        # A pool that could carry no share that the solver can see is left out.
        self._usable = (self._servers > 0) & (sizes[skills.pool] > RESOLUTION * self._servers)
        self._taken = np.where(self._usable, self._servers, 0) / np.maximum(sizes, 1)[skills.pool]
        self._headcount = self._taken * sizes[skills.pool] / max(sizes.sum(), 1)

    def served(self, flows: Floats) -> Floats:
        """u, by class."""
        shares = np.bincount(self.skills.class_index, flows)
        return np.where(shares > 1 - RESOLUTION, 1.0, shares)

    def servers(self, flows: Floats) -> Floats:
        """x, by skill, with rounding kept inside each pool."""
        used = np.bincount(self.skills.pool, flows * self._taken)
        return flows * self._servers / np.maximum(used, 1)[self.skills.pool]

    def headcount(self, flows: Floats) -> float:
        """The share of all servers who are busy."""
        return float(self._headcount @ flows)

    def class_prices(self, prices: Floats, wage: float) -> Floats:
        """The least that it costs to carry each class's whole load, at the pools' `prices`."""
        by_skill = prices[self.skills.pool] * self._taken + wage * self._headcount
        cheapest = np.full(len(self.loads), np.inf)
        np.minimum.at(cheapest, self.skills.class_index[self._usable], by_skill[self._usable])
        return np.where(np.isinf(cheapest), 0.0, cheapest)

    def cheapest(
        self, least: Floats, offers: Offers = _NO_OFFERS, wage: float = 1.0
    ) -> Routed | None:
        """Serve the shares `least`, and buy the offers that pay. None if `least` does not fit.

        `wage` is the cost of keeping every server busy. Without offers this finds the fewest
        servers.
        """
        columns = np.arange(len(offers.class_index))
        return self._solve(least, offers.class_index, columns, offers.width, offers.slope, wage)

    def most(self, least: Floats, class_indices: Indices) -> Floats | None:
        """The flows that serve `least`, and add the greatest equal share to these classes."""
        routed = self._solve(
            least, class_indices, np.zeros_like(class_indices), np.ones(1), -np.ones(1), 0.0
        )
        return None if routed is None else routed.flows

    def _solve(
        self,
        least: Floats,
        class_indices: Indices,
        bought: Indices,
        most: Floats,
        cost: Floats,
        wage: float,
    ) -> Routed | None:
        """Purchase `bought[m]` serves `class_indices[m]`. Each has its `most` and its `cost`."""
        count, width = len(self._taken), len(self._taken) + len(most)
        skills = np.arange(count)
        pools = sparse.coo_array(
            (self._taken, (self.skills.pool, skills)), (len(self.sizes), width)
        )
        signs = np.append(np.ones(count), -np.ones(len(class_indices)))
        cells = (
            np.append(self.skills.class_index, class_indices),
            np.append(skills, count + bought),
        )
        classes = sparse.coo_array((signs, cells), (len(self.loads), width))
        found = minimise(
            np.append(wage * self._headcount, cost),
            A_ub=pools,
            b_ub=np.ones(len(self.sizes)),
            A_eq=classes,
            b_eq=least,
            bounds=np.column_stack([np.zeros(width), np.append(self._usable, most)]),
            tolerance=RESOLUTION / 10,
        )
        if found is None:
            return None
        return Routed(np.maximum(found.x[:count], 0), np.maximum(-found.ineqlin.marginals, 0))
