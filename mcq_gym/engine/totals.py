"""Reading a batch's counters out of its arrays."""

from typing import NamedTuple

import numpy as np

from mcq_gym.engine.memory import tracks_skills
from mcq_gym.engine.state import System
from mcq_gym.engine.views import Bundle, Stored, blank
from mcq_gym.engine.waits import NOT_SERVED
from mcq_gym.model.layout import States
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices


class Totals(NamedTuple):
    """Everything since the reset, by copy. From `queue` to `on_time` it is also by class.

    Attributes:
        queue, busy: The counts now. The areas are their integrals over time.
        waited: The arrivals who did not start at once.
        on_time: Those who started within `target_wait`, where the class has one.
        skill_busy, skill_area: Busy servers by skill, now and integrated.
        pool_size, duty_area: By pool, its servers now, and the integral of max(size, busy).
        overtime: By pool, the time spent finishing customers after each day closed.
        choices, masked: How often a rule or an agent chose, and how often a masked action.
        interruptions: By class. A move straight to another pool is one.
    """

    time: Floats
    cost: Floats
    events: Indices
    queue: Indices
    busy: Indices
    queue_area: Floats
    busy_area: Floats
    arrivals: Indices
    waited: Indices
    abandoned: Indices
    served: Indices
    on_time: Indices
    skill_busy: Indices
    skill_area: Floats
    pool_size: Indices
    duty_area: Floats
    overtime: Floats
    choices: Indices
    masked: Indices
    interruptions: Indices


def skill_records(system: Bundle, scenario: Scenario) -> Stored:
    """In the paper's queue a skill is a class, and has no record of its own."""
    return system["skills" if tracks_skills(scenario) else "classes"]


def totals_of(system: Bundle, scenario: Scenario) -> Totals:
    clock, classes, pools = system["clock"], system["classes"], system["pools"]
    skills = skill_records(system, scenario)

    def area(records: Stored, name: str, level: Stored) -> Floats:
        return records[name] + level * (clock["now"][:, None] - records["since"])

    queue, busy = classes["queue"].astype(np.int64), classes["busy"].astype(np.int64)
    arrivals, abandoned = classes["arrivals"].copy(), classes["abandoned"].copy()
    served = arrivals - abandoned - queue - busy
    return Totals(
        time=clock["now"].copy(),
        cost=clock["reported_cost"].copy(),
        events=(arrivals + abandoned + served).sum(axis=1),
        queue=queue,
        busy=busy,
        queue_area=area(classes, "queue_area", queue),
        busy_area=area(classes, "busy_area", busy),
        arrivals=arrivals,
        waited=classes["waited"].copy(),
        abandoned=abandoned,
        served=served,
        on_time=system["on_time"].copy(),
        skill_busy=skills["busy"].astype(np.int64),
        skill_area=area(skills, "busy_area", skills["busy"]),
        pool_size=pools["size"].astype(np.int64),
        duty_area=area(pools, "duty_area", np.maximum(pools["size"], pools["busy"])),
        overtime=pools["overtime"].copy(),
        choices=clock["choices"].copy(),
        masked=clock["masked"].copy(),
        interruptions=system["interruptions"].copy() if scenario.preemption else 0 * queue,
    )


def present_of(system: Bundle, scenario: Scenario, copy: int) -> tuple[States, Indices]:
    clock, pools, customers = (system[name][copy] for name in ("clock", "pools", "customers"))
    queue = system["classes"]["queue"][copy].astype(np.int64)
    busy = skill_records(system, scenario)["busy"][copy].astype(np.int64)
    since = customers["arrived"][customers["behind"][: len(queue)]]
    wait = np.where(queue > 0, clock["now"] - since, 0.0)
    free = np.maximum(pools["size"].astype(np.int64) - pools["busy"], 0)
    return States(queue[None], busy[None], wait[None], np.array([clock["period"]], np.int64)), free


def still_waiting(system: Bundle, copy: int) -> Stored:
    """Journal entries for those in the queues."""
    customers, deadlines = system["customers"][copy], system["deadlines"][copy]
    queues, behind, slots = system["classes"]["queue"][copy], customers["behind"].tolist(), []
    for class_index in range(len(queues)):
        slot = class_index
        while (slot := behind[slot]) != class_index:
            slots.append(slot)
    entries = blank(System, "journal", len(slots))
    entries["class_index"] = np.repeat(np.arange(len(queues)), queues)
    entries["skill"], entries["left"] = NOT_SERVED, np.nan
    entries["arrived"] = entries["wait_from"] = customers["arrived"][slots]
    entries["service"] = customers["work"][slots]
    if len(visits := system["waiting_visits"][copy]):
        for name in ("arrived", "number", "interruptions"):
            entries[name] = visits[name][slots]
    entries["deadline"] = deadlines["time"][len(deadlines) // 2 :][slots]
    return entries


def latest_entries(journal: Stored) -> Stored:
    """Under preemption, each customer's last entry."""
    customer = (
        journal["number"] * (journal["class_index"].max(initial=0) + 1) + journal["class_index"]
    )
    from_the_end = np.unique(customer[::-1], return_index=True)[1]
    return journal[np.sort(len(journal) - 1 - from_the_end)]
