"""Where the search starts: the plain rules, and a first guess in each family that has options."""

from itertools import permutations

import numpy as np

from mcq_gym.agents import rules
from mcq_gym.agents.base import NotApplicable
from mcq_gym.errors import InputError
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags, Floats, Indices, rounded
from mcq_gym.policies.tuning.bases import AgentCache, takes_weights
from mcq_gym.policies.tuning.options import AdjustedRule, Burst
from mcq_gym.theory.fluid.optimum import solve
from mcq_gym.theory.indices import class_numbers, order_by

_INDICES = ("gcmuh", "gcmu", "gcmuh-queue", "longest-queue", "gcmuh-wait", "fcfs", "least-slack")
FEW_SERVERS = 12  # in a larger pool one server more or less is lost in the noise
_MOST_BURSTS = 4  # pairs of classes to try, as each takes runs from the other families


def family_of(rule: AdjustedRule) -> str:
    """Rules of one family are reached from each other by the search's moves."""
    if rule.base == "fixed":
        return "bursts" if rule.burst else "orders" if rule.first else "orders of skills"
    return rule.base


def plain_rules(agents: AgentCache) -> list[AdjustedRule]:
    """Those that apply, and one of each set that is known to make the same choices."""
    found: dict[object, AdjustedRule] = {}
    for name in ("gcmuh", *(rules.NAMED_RULES if agents.scenario.preemption else rules.BUILDERS)):
        try:
            found.setdefault(agents.base(name).key or name, AdjustedRule(name))
        except NotApplicable:
            continue
    return list(found.values())


def starting_rules(agents: AgentCache) -> list[AdjustedRule]:
    """One or more starts in each family."""
    scenario = agents.scenario
    contested, values = rules.rivals(scenario), cmu_values(scenario)
    busiest = solve(scenario).periods[int(scenario.loads.sum(axis=1).argmax())]
    orders = [order_by(values * scenario.typical_waits), order_by(values)]
    if busiest.best_order:
        orders.append(class_numbers(scenario, busiest.best_order))
    ordered = [
        tuple(class_index for class_index in order if class_index in contested) for order in orders
    ]
    found = [AdjustedRule("fixed", order) for order in ordered]
    if len(scenario.pool_names) > 1:
        found += [
            _weighted("fixed", w, scenario) for w in (values, values * scenario.typical_waits)
        ]
        found += _specialists_first(scenario)
    for base in _INDICES:
        if not (takes_weights(base, scenario) and _can_help(base, agents)):
            continue
        found.append(AdjustedRule(base))
        if base in ("longest-queue", "fcfs", "least-slack"):
            found.append(_weighted(base, values, scenario))
        elif len(contested) > 2:
            found += [AdjustedRule(base, order[:1]) for order in ordered]
    return list(dict.fromkeys(found + _bursts(scenario, ordered[0])))


def holding_starts(rule: AdjustedRule, scenario: Scenario) -> list[AdjustedRule]:
    """For small pools, starts that hold the cheaper classes back. No single move leads to them.

    Some keep those classes to their fastest pools, with a reserve there. In the others, pools with
    one skill go first, always or once the other pools are half busy, and those keep the reserve.
    """
    if not (scenario.pool_sizes.max() <= FEW_SERVERS and scenario.idling):
        return []
    skills, contested = scenario.skills, rules.rivals(scenario)
    sizes = sizes_by_skill(scenario)
    ranked = [
        class_index
        for class_index in np.argsort(cmu_values(scenario), kind="stable")
        if class_index in contested
    ]
    slower, shared = _slower_skills(scenario), _breadths(scenario) > 1
    specialists, found = _specialists_first(scenario), []
    if specialists:
        covered = np.flatnonzero(
            shared & np.isin(skills.class_index, skills.class_index[~shared])
        ).tolist()
        diverts = {skill: sizes[skill] // 2 for skill in covered}
        by_cost = AdjustedRule("fixed", tuple(int(class_index) for class_index in reversed(ranked)))
        specialists.append(by_cost.with_values(divert=diverts))
    for count in sorted({max(len(ranked) // 2, 1), max(len(ranked) - 1, 1)}):
        cheap = np.flatnonzero(np.isin(skills.class_index, ranked[:count])).tolist()
        for reserve in (0, 1, 2):
            kept = np.minimum(reserve, sizes - 1)
            starts = [(rule, np.where(slower, sizes, kept))] if slower.any() else []
            starts += [(start, kept * shared) for start in specialists]
            found += [
                start.with_values(reserve={s: reserves[s] for s in cheap})
                for start, reserves in starts
            ]
    return found


def sizes_by_skill(scenario: Scenario) -> Indices:
    """By skill, the most servers that its pool ever has."""
    return scenario.pool_sizes.max(axis=0)[scenario.skills.pool]


def _breadths(scenario: Scenario) -> Indices:
    """By skill, how many skills its pool has."""
    return np.bincount(scenario.skills.pool)[scenario.skills.pool]


def _specialists_first(scenario: Scenario) -> list[AdjustedRule]:
    """The classes by cμ, each on the free pool with the fewest skills, if those differ."""
    skills, breadths = scenario.skills, _breadths(scenario)
    if all(
        np.ptp(breadths[skills.class_index == class_index]) == 0
        for class_index in rules.rivals(scenario)
    ):
        return []
    order = np.lexsort([-skills.speed, breadths, -cmu_values(scenario)[skills.class_index]])
    order = order[~scenario.urgent[skills.class_index[order]]]
    weights = np.geomspace(1, max(0.5 ** (len(order) - 1), 1e-4), len(order)).tolist()
    changes = {int(s): rounded(w, digits=2) for s, w in zip(order, weights, strict=True)}
    return [AdjustedRule("fixed").with_values(weight=changes)]


def _slower_skills(scenario: Scenario) -> Flags:
    """By skill, whether another pool serves its class faster."""
    fastest = [c.service.mean for c in scenario.classes] / scenario.service_times
    return scenario.skills.speed < fastest[scenario.skills.class_index] * (1 - 1e-9)


def _patience_is_memoryless(scenario: Scenario) -> bool:
    patiences = (c.patience for c in scenario.classes if c.patience and not c.urgent)
    return all(patience.hazard_trend == "constant" for patience in patiences)


def waits_can_help(scenario: Scenario) -> bool:
    """In a Markovian system the counts say all that matters, and have an exact cost."""
    times = (time for c in scenario.classes for time in (c.interarrival, c.service))
    memoryless = all(time.hazard_trend == "constant" for time in times)
    return not (memoryless and _patience_is_memoryless(scenario))


def _can_help(base: str, agents: AgentCache) -> bool:
    if base == "least-slack" and _patience_is_memoryless(agents.scenario):
        return False
    if base in ("fcfs", "gcmuh-wait") and not waits_can_help(agents.scenario):
        return False
    try:
        agents.base(base)
    except InputError:  # its tables would be too large
        return False
    return True


def cmu_values(scenario: Scenario) -> Floats:
    """By class, cμ: a waiting customer's typical cost per unit time, over their service time."""
    waits = scenario.typical_waits
    queues = np.maximum(scenario.arrival_rates.mean(axis=0) * waits / 4, 1)
    rates = [
        float(c.holding_cost(queue)) / queue + c.abandon_penalty / wait * (c.patience is not None)
        for c, queue, wait in zip(scenario.classes, queues, waits, strict=True)
    ]
    return np.array(rates) / scenario.service_times


def _weighted(base: str, by_class: Floats, scenario: Scenario) -> AdjustedRule:
    skills = scenario.skills
    values = by_class[skills.class_index] * skills.speed * ~scenario.urgent[skills.class_index]
    shares = np.maximum(values / (values.max() or 1), 1e-4)
    changes = {
        skill: rounded(share, digits=2)
        for skill, share in enumerate(shares.tolist())
        if not scenario.urgent[skills.class_index[skill]]
    }
    return AdjustedRule(base).with_values(weight=changes)


def flattens(scenario: Scenario, class_index: int) -> bool:
    """Whether the holding cost is concave anywhere."""
    return scenario.classes[class_index].holding_cost.curvature in ("concave", "other")


def _bursts(scenario: Scenario, order: tuple[int, ...]) -> list[AdjustedRule]:
    """Bursts pay where a cost flattens, so that a long queue now and then beats a steady one.

    The rival is such a class, and the backlog is one that waits longer. A burst starts when about
    one service time's arrivals have piled up, and lasts while the rival's queue is over half of
    what it comes to with no service.
    """
    rates, waits, found = scenario.arrival_rates.mean(axis=0), scenario.typical_waits, []
    for rival, backlog in permutations(order, 2):
        if flattens(scenario, rival) and waits[backlog] > waits[rival]:
            level = max(rates[backlog] * min(scenario.service_times[backlog], waits[backlog]), 2)
            factor = level / max(rates[rival] * waits[rival] / 2, 2)
            burst = Burst(backlog, rival, rounded(level, digits=1), rounded(factor, digits=1))
            found.append(AdjustedRule("fixed", order, burst=burst))
    return found[:_MOST_BURSTS]
