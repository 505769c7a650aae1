"""The model once more in plain Python, as an oracle for the engine. It replays given customers."""

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcq_gym import make_agent

PERIOD, COMPLETION, ABANDONMENT, ARRIVAL = range(4)  # the order of simultaneous events
FIELDS = ["class_index", "arrived", "deadline", "service", "left", "served"]


class View(NamedTuple):
    """One possible start at a choice."""

    kind: int
    busy: int
    queue: int
    wait: float
    period: int
    skill: int
    speed: float
    effort: float  # the class's customers in service, each at their speed
    on_skills: tuple[int, ...]
    free: int  # in its pool
    free_in_all: int


def simulate(scenario, policy, horizon, seed=0):
    """The engine's run, with a journal."""
    agent = make_agent(policy, scenario)
    simulation = agent.simulation(1, journal=True)
    agent.begin(simulation, [seed])
    agent.drive(simulation, horizon)
    return simulation


def fates(simulation, copy=0):
    return sorted(simulation.customers(copy)[FIELDS].tolist())


def everyone(scenario, horizon, seed=0):
    """All who arrive, in order. With servers to spare, each enters the journal at once."""
    roomy = replace(scenario, servers=4096, pools=(), idling=False)
    simulation = simulate(roomy, "fcfs", horizon, seed)
    assert not simulation.totals().waited.any()
    return simulation.customers()[FIELDS[:4]].tolist()


def skills_of(scenario):
    """(pool, class, speed) for each skill, and each pool's size by period."""
    names = [c.name for c in scenario.classes]
    teams = [(pool.servers, pool.skills) for pool in scenario.pools]
    teams = teams or [(scenario.servers, dict.fromkeys(names, 1))]
    skills = [
        (pool, kind, speeds[name])
        for pool, (_, speeds) in enumerate(teams)
        for kind, name in enumerate(names)
        if name in speeds
    ]
    return skills, [np.broadcast_to(servers, scenario.periods) for servers, _ in teams]


def replay(scenario, customers, priority, horizon):
    """The fate of each who stops waiting, the total cost and the number of real choices.

    `priority(view)` gives a start's value, or `None` to bar it. Where all are barred, it holds.
    """
    classes, kinds = scenario.classes, range(len(scenario.classes))
    skills, sizes = skills_of(scenario)
    events = [(c[1], ARRIVAL, c[0], number) for number, c in enumerate(customers)]
    if scenario.cycle:
        starts = range(1, int(horizon / scenario.period) + 1)
        events += [(k * scenario.period, PERIOD, 0, k % scenario.periods) for k in starts]
    heapq.heapify(events)
    lines, busy = [[] for _ in kinds], [0 for _ in skills]
    times, lengths = [0.0], [[0 for _ in kinds]]
    done, period, cost, choices = [], 0, 0.0, 0

    def possible_starts():
        spare = [size[period] for size in sizes]
        for (pool, _, _), count in zip(skills, busy, strict=True):
            spare[pool] -= count
        for skill, (pool, kind, speed) in enumerate(skills):
            if not lines[kind]:
                continue
            if spare[pool] > 0:
                free = spare[pool], sum(max(each, 0) for each in spare)
                own = [(busy[k], s[2]) for k, s in enumerate(skills) if s[1] == kind]
                count, effort = sum(b for b, _ in own), sum(b * s for b, s in own)
                waiting = len(lines[kind]), now - customers[lines[kind][0]][1]
                yield View(kind, count, *waiting, period, skill, speed, effort, tuple(busy), *free)

    while events and events[0][0] < horizon:
        now, what, kind, number = heapq.heappop(events)
        if what == PERIOD:
            period = number
        elif what == COMPLETION:
            busy[number] -= 1
        elif what == ARRIVAL:
            lines[kind].append(number)
            heapq.heappush(events, (customers[number][2], ABANDONMENT, kind, number))
        elif number in lines[kind]:
            lines[kind].remove(number)
            done.append((*customers[number], now, False))
            cost += classes[kind].abandon_penalty
        else:
            continue

        while views := list(possible_starts()):
            if urgent := [view for view in views if classes[view.kind].urgent]:
                start = max(urgent, key=lambda view: (-view.kind, view.speed))
            elif len(views) == 1 and not scenario.idling:
                start = views[0]
            else:
                choices += 1
                values = {v: value for v in views if (value := priority(v)) is not None}
                if not values:
                    break
                start = max(values, key=values.get)
            kind, arrived, deadline, work = customers[lines[start.kind].pop(0)]
            busy[start.skill] += 1
            done.append((kind, arrived, deadline, work / start.speed, now, True))
            heapq.heappush(events, (now + work / start.speed, COMPLETION, kind, start.skill))
        times.append(now)
        lengths.append([len(line) for line in lines])

    spans = np.diff([*times, horizon])
    for c, queue in zip(classes, np.transpose(lengths), strict=True):
        cost += c.holding_cost(queue) @ spans
    return sorted(done), cost, choices
