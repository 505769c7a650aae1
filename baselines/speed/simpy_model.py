"""The emergency department in SimPy, kept lean: callbacks on timeouts, and no processes."""

import math
from collections import deque

import simpy
from department import INDEX, LEVELS, SERVERS, Customers, Outcome


def simulate(customers: list[Customers], horizon: float) -> Outcome:
    env = simpy.Environment()
    timeout, kinds = env.timeout, range(len(LEVELS))
    weights = [level.weight for level in LEVELS]
    # A waiting customer is [level, service]. One who has gone has no service, and is skipped.
    lines: list[deque[list]] = [deque() for _ in kinds]
    queue, busy, since = [0 for _ in kinds], [0 for _ in kinds], [0.0 for _ in kinds]
    idle, cost, events = SERVERS, 0.0, 0

    def change_queue(kind: int, change: int) -> None:
        nonlocal cost
        now, length = env.now, queue[kind]
        cost += weights[kind] * length * length * (now - since[kind])
        queue[kind], since[kind] = length + change, now

    def expect(kind: int) -> None:
        gap, service, patience = next(customers[kind])
        timeout(gap, (kind, service, patience)).callbacks.append(arrive)

    def arrive(event: simpy.Timeout) -> None:
        nonlocal events, idle
        events += 1
        kind, service, patience = event.value
        expect(kind)
        if idle:
            idle -= 1
            busy[kind] += 1
            timeout(service, kind).callbacks.append(complete)
            return
        customer = [kind, service]
        lines[kind].append(customer)
        change_queue(kind, 1)
        if patience < math.inf:
            timeout(patience, customer).callbacks.append(abandon)

    def abandon(event: simpy.Timeout) -> None:
        nonlocal cost, events
        customer = event.value
        if customer[1] is not None:
            events += 1
            customer[1] = None
            cost += weights[customer[0]]
            change_queue(customer[0], -1)

    def complete(event: simpy.Timeout) -> None:
        nonlocal events, idle
        events += 1
        busy[event.value] -= 1
        chosen, highest = -1, -1.0
        for kind in kinds:
            if queue[kind] and (index := INDEX[kind][busy[kind]]) > highest:
                chosen, highest = kind, index
        if chosen < 0:
            idle += 1
            return
        customer = lines[chosen].popleft()
        while customer[1] is None:
            customer = lines[chosen].popleft()
        timeout(customer[1], chosen).callbacks.append(complete)
        customer[1] = None
        busy[chosen] += 1
        change_queue(chosen, -1)

    for kind in kinds:
        expect(kind)
    env.run(until=horizon)
    for kind in kinds:
        change_queue(kind, 0)
    return Outcome(cost, events)
