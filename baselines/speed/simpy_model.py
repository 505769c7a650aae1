"""The emergency department in SimPy, kept lean: callbacks on timeouts, and no processes."""

import math
from collections import deque

import simpy
from department import INDEX, LEVELS, SERVERS, Customers, Outcome


def simulate(customers: list[Customers], horizon: float) -> Outcome:
    env = simpy.Environment()
    timeout, levels = env.timeout, range(len(LEVELS))
    weights = [level.weight for level in LEVELS]
    # A waiting customer is [level, service]. One who has gone has no service, and is skipped.
    lines: list[deque[list]] = [deque() for _ in levels]
    queue, busy, since = [0 for _ in levels], [0 for _ in levels], [0.0 for _ in levels]
    idle, cost, events = SERVERS, 0.0, 0

    def change_queue(level: int, change: int) -> None:
        nonlocal cost
        now, length = env.now, queue[level]
        cost += weights[level] * length * length * (now - since[level])
        queue[level], since[level] = length + change, now

    def expect(level: int) -> None:
        gap, service, patience = next(customers[level])
        timeout(gap, (level, service, patience)).callbacks.append(arrive)

    def arrive(event: simpy.Timeout) -> None:
        nonlocal events, idle
        events += 1
        level, service, patience = event.value
        expect(level)
        if idle:
            idle -= 1
            busy[level] += 1
            timeout(service, level).callbacks.append(complete)
            return
        customer = [level, service]
        lines[level].append(customer)
        change_queue(level, 1)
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
        for level in levels:
            if queue[level] and (index := INDEX[level][busy[level]]) > highest:
                chosen, highest = level, index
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

    for level in levels:
        expect(level)
    env.run(until=horizon)
    for level in levels:
        change_queue(level, 0)
    return Outcome(cost, events)
