"""Whether customers who never abandon fit on the servers, so that a steady state can exist."""

from collections.abc import Sequence

import numpy as np

from mcq_gym.errors import InputError, shown
from mcq_gym.model.customers import CustomerClass
from mcq_gym.model.linear_programme import minimise
from mcq_gym.model.pools import Skills
from mcq_gym.numeric import Floats, Indices

_ROUNDING = 1e-12  # a load that equals the servers as typed does not fit
_SOLVER_TOLERANCE = 1e-9  # the same for a load that a linear programme has shared out
_NO_STEADY_STATE = "so there is no steady state. Add servers, or give them patience."


def check_stability(
    classes: Sequence[CustomerClass], loads: Floats, sizes: Indices, skills: Skills
) -> None:
    """Refuse them unless they fit after the urgent classes that go before them.

    `loads` is by period and class, and `sizes` by period and pool.
    """
    staying = [i for i, c in enumerate(classes) if c.patience is None and loads[:, i].any()]
    if not staying:
        return
    before = staying[-1] if all(classes[i].urgent for i in staying) else len(classes)
    ahead = [i for i, c in enumerate(classes[:before]) if c.urgent and i not in staying]

    def named(class_indices: list[int]) -> str:
        return ", ".join(shown(classes[i].name) for i in class_indices[:6])

    left = " left by the urgent classes"
    if sizes.shape[1] == 1 and (skills.speed == 1).all():
        taken = np.minimum(loads[:, ahead].sum(axis=1), sizes[:, 0]).mean()
        needed, room = loads.mean(axis=0)[staying].sum(), sizes.mean() - taken
        if needed >= room * (1 - _ROUNDING):
            raise InputError(
                f"class {named(staying)}: customers never abandon and bring a load of {needed:g}, "
                f"which the {room:g} servers{left * bool(taken)} cannot carry, {_NO_STEADY_STATE}"
            )
        return
    share, crowded = _share_that_fits(loads, sizes, skills, staying, ahead)
    if share <= 1 + _SOLVER_TOLERANCE:
        fault = f"can carry at most {share:.0%} of their load"
        raise InputError(
            f"class {named(crowded)}: customers never abandon, and the pools that serve them "
            f"{'have no time to spare' if share >= 0.995 else fault}, {_NO_STEADY_STATE}"
        )


def _share_that_fits(
    loads: Floats, sizes: Indices, skills: Skills, staying: list[int], ahead: list[int]
) -> tuple[float, list[int]]:
    """The largest t up to 2 such that t times the staying loads fit, and the classes that bind.

    Two linear programmes over the mean servers x on each skill. The first finds the most work
    that the classes ahead can get. The second keeps that, and maximises t.
    """
    serves = (skills.class_index == np.arange(loads.shape[1])[:, None]) * skills.speed
    demand = loads.mean(axis=0)[staying]
    # Those that would not fit even alone are named first. The solver fails on enormous loads.
    alone = serves[staying] @ sizes.mean(axis=0)[skills.pool] / demand
    if alone.min() <= 1:
        return float(alone[alone <= 1].max()), np.array(staying)[alone <= 1].tolist()
    in_pool = skills.pool == np.arange(sizes.shape[1])[:, None]
    capacities = sizes[:, skills.pool] @ serves[ahead].T
    rows = np.vstack([in_pool, serves[ahead]])
    limits = [*sizes.mean(axis=0), *np.minimum(loads[:, ahead], capacities).mean(axis=0)]
    work_ahead = serves[ahead].sum(axis=0)
    first = minimise(-work_ahead, A_ub=rows, b_ub=limits)
    assert first is not None  # to serve nobody is a solution
    rows = np.vstack([rows, -work_ahead, -serves[staying]])
    limits += [first.fun * (1 - _ROUNDING), *np.zeros(len(staying))]
    wanted = np.concatenate([np.zeros(len(rows) - len(staying)), demand])
    objective = np.append(np.zeros(len(skills.class_index)), -1)
    # Any t above 1 will do. Without a cap, loads too small to tell from none leave it unbounded.
    bounds = np.column_stack([0 * objective, np.where(objective, 2, np.inf)])
    best = minimise(objective, A_ub=np.column_stack([rows, wanted]), b_ub=limits, bounds=bounds)
    assert best is not None  # the first solution is one, with t = 0
    binding = best.ineqlin.marginals[-len(staying) :] < 0
    return max(-best.fun, 0.0), np.array(staying)[binding].tolist() or staying
