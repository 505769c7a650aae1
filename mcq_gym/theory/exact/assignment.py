"""The best assignment of servers to the customers present, for many states at once.

With X_i customers of class i, n_j servers in pool j and a weight w_k for each skill, it is the
transportation problem: maximise Σ w_k x_k over x ≥ 0, with at most X_i on the skills of class i
and n_j on those of pool j. Successive best augmenting paths solve it. A path starts a waiting
customer, moves others from pool to pool, and ends at a free server. A system that is small enough
for a chain has few paths, so they are listed once.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices

MAX_PATHS = 1_000  # three classes that share five pools have 495
_CELLS = 2**19  # states times paths in one pass, which keeps its arrays to a few megabytes


def augmenting_paths(scenario: Scenario) -> list[list[int]]:
    """Each as skills that in turn gain and lose a server. The list stops just past `MAX_PATHS`."""
    pool, class_index = scenario.skills.pool, scenario.skills.class_index

    def extended(path: list[int], start: int) -> Iterator[list[int]]:
        for gaining in np.flatnonzero((class_index == start) & ~np.isin(pool, pool[path])):
            longer = [*path, int(gaining)]
            yield longer
            for losing in np.flatnonzero(
                (pool == pool[gaining]) & ~np.isin(class_index, class_index[longer])
            ):
                yield from extended([*longer, int(losing)], class_index[losing])

    paths = (path for start in range(len(scenario.classes)) for path in extended([], start))
    return sorted(islice(paths, MAX_PATHS + 1), key=len)


def best_assignment(scenario: Scenario, present: Indices, weights: Floats) -> Indices:
    """x as [state, skill], from X as [state, class] and w as [state, skill].

    Urgent classes are assigned first, in their order. Without idling, as many servers as possible
    are busy. With it, no other customer is served unless that adds weight.
    """
    paths = augmenting_paths(scenario)
    pieces = -(-len(present) * len(paths) // _CELLS)
    parts = zip(np.array_split(present, pieces), np.array_split(weights, pieces), strict=True)
    return np.vstack([_assigned(scenario, paths, *part) for part in parts])


def _assigned(
    scenario: Scenario, paths: list[list[int]], present: Indices, weights: Floats
) -> Indices:
    skills, classes = scenario.skills, len(scenario.classes)
    count = len(skills.class_index)
    # A state's stock is x by skill, those waiting by class, and the free servers by pool.
    sizes = np.tile(scenario.pool_sizes[0], (len(present), 1))
    stock = np.hstack([np.zeros((len(present), count), np.intp), present, sizes])
    changes = np.zeros((len(paths), stock.shape[1]), np.intp)
    for change, path in zip(changes, paths, strict=True):
        waiting, free = count + skills.class_index[path[0]], count + classes + skills.pool[path[-1]]
        change[path[::2]], change[[*path[1::2], waiting, free]] = 1, -1
    gains, draws = weights @ changes[:, :count].T, changes < 0

    def augment(allowed: Indices, least_gain: float) -> None:
        states, drawn = np.arange(len(stock)), draws[allowed].T.astype(np.float32)
        while states.size and allowed.size:
            blocked = (stock[states] == 0).astype(np.float32) @ drawn > 0
            offers = np.where(blocked, -np.inf, gains[:, allowed][states])
            worthwhile = offers.max(axis=1) > least_gain
            states, best = states[worthwhile], allowed[offers[worthwhile].argmax(axis=1)]
            amounts = stock[states].min(axis=1, where=draws[best], initial=present.max())
            stock[states] += amounts[:, None] * changes[best]

    starts = skills.class_index[[path[0] for path in paths]]
    for urgent in np.flatnonzero(scenario.urgent):
        augment(np.flatnonzero(starts == urgent), -np.inf)
    augment(np.flatnonzero(~scenario.urgent[starts]), 0 if scenario.idling else -np.inf)
    return stock[:, :count]
