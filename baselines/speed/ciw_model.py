"""The emergency department in Ciw, with `hybrid` as a service discipline."""

from collections.abc import Callable
from typing import Any

import ciw
import numpy as np
from department import INDEX, LEVELS, SERVERS, Customers, Outcome


class _Drawn(ciw.dists.Distribution):
    def __init__(self, draw: Callable[[Any], float]) -> None:
        self._draw = draw

    def sample(self, t: float | None = None, ind: Any = None) -> float:
        return self._draw(ind)


def _distributions(customers: Customers) -> tuple[_Drawn, _Drawn, _Drawn]:
    """Ciw asks for a gap, for the patience on arrival, and for the service when it starts."""
    coming: list[float] = []

    def gap(_: Any) -> float:
        time, *coming[:] = next(customers)
        return time

    def patience(individual: Any) -> float:
        individual.work = coming[0]
        return coming[1]

    return _Drawn(gap), _Drawn(lambda individual: individual.work), _Drawn(patience)


def simulate(customers: list[Customers], horizon: float) -> Outcome:
    levels = {f"level-{level + 1}": level for level in range(len(LEVELS))}

    def hybrid(waiting: list[Any], _: float) -> Any:
        # Ciw also asks on every arrival, when no server may be free and the answer is unused.
        if len(waiting) == 1 or node.number_in_service == SERVERS:
            return waiting[0]
        busy = dict.fromkeys(levels, 0)
        for server in node.servers:
            if server.busy:
                busy[server.cust.customer_class] += 1
        ranks = {name: (INDEX[level][busy[name]], -level) for name, level in levels.items()}
        return max(waiting, key=lambda individual: ranks[individual.customer_class])

    arrivals, services, patiences = (
        {name: [each] for name, each in zip(levels, column, strict=True)}
        for column in zip(*map(_distributions, customers), strict=True)
    )
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=arrivals,
            service_distributions=services,
            reneging_time_distributions=patiences,
            number_of_servers=[SERVERS],
            service_disciplines=[hybrid],
        )
    )
    node = simulation.nodes[1]
    simulation.simulate_until_max_time(horizon)

    stays: dict[str, list[tuple[float, float, bool]]] = {name: [] for name in levels}
    records = simulation.get_all_records()
    for record in records:
        left = record.record_type == "renege"
        end = record.exit_date if left else record.service_start_date
        stays[record.customer_class].append((record.arrival_date, end, left))
    for present in node.all_individuals:
        end = present.service_start_date if present.server else horizon
        stays[present.customer_class].append((present.arrival_date, end, False))
    cost = sum(LEVELS[level].weight * _unit_cost(stays[name]) for name, level in levels.items())
    return Outcome(cost, 2 * len(records) + node.number_of_individuals)


def _unit_cost(stays: list[tuple[float, float, bool]]) -> float:
    """∫ Q² plus the abandonments, from each customer's time in the queue."""
    joined, left, abandoned = np.transpose(stays)
    times = np.concatenate([joined, left])
    order = np.argsort(times, kind="stable")
    queue = np.repeat([1, -1], len(stays))[order].cumsum()
    return float(queue[:-1] ** 2 @ np.diff(times[order]) + abandoned.sum())
