"""The assignment of servers that maximises Σ w·x, where x counts the servers busy on each skill.

It is a transportation problem on a graph whose nodes are the classes and then the pools, and whose
edges are the skills. A node has a *spare* if it has a waiting customer or a free server. An
augmenting path starts a customer on one skill, interrupts one on the next, and so on in turn.
Bellman and Ford's method finds the path of the highest gain. After one arrival or completion, one
such path restores the optimum. Otherwise the plan is built from nothing, by successive best paths
(Ahuja, Magnanti and Orlin, *Network Flows*, 1993, sections 9.7 and 9.11).

Gains are whole numbers, so that sums are exact. From its highest digits down, a skill's gain holds
its class's level, its weight, and its place among equals. An interruption costs a few of the
weight's last units, so of equally good assignments the one with the fewest wins.
"""

from mcq_gym.engine import state
from mcq_gym.engine.intrinsics import i64, pick, u32, u64
from mcq_gym.engine.jit import inlined, kernel
from mcq_gym.engine.state import Rule, System
from mcq_gym.engine.variates import scramble

FROM_CLASSES, FROM_POOLS = range(2)
"""The side whose spares begin the paths."""
NO_SKILL = -1

_RANGE = 2**59  # of a path's gain, which leaves room below for the two marks
_UNREACHED_END, _NEVER = -(2**61), -(2**62)
_FINEST = 2**42  # units in the largest weight: more would only split ties by rounding
_INTERRUPTION = 4  # units of weight, which is more than rounding can make up


@kernel
def set_gains(s: System, rule: Rule) -> bool:
    """From the rule's weights in this period. Returns whether any has changed."""
    skills, classes = len(s.skill_specs), len(s.classes)
    longest, largest, changed = min(classes, len(s.pools)) + 1, 0.0, False
    unit = longest * skills
    units = min(_FINEST, _RANGE // (4 * (classes + 1) * longest * unit) - 2 * _INTERRUPTION)
    per_level = 2 * longest * (units + 2 * _INTERRUPTION) * unit
    s.clock.interruption_cost = _INTERRUPTION * unit
    for skill in range(skills):
        largest = max(largest, _claim_of(s, rule, skill)[1])
    for skill in range(skills):
        level, weight = _claim_of(s, rule, skill)
        class_index = i64(s.skill_specs[skill].class_index)
        if s.class_specs[class_index].urgent:
            level = 2 * classes - class_index
        gain = (level + (not s.setup.idling)) * per_level
        gain += int(weight / largest * units + 0.5) * unit if weight > 0 else 0
        gain += skills - (i64(s.skill_specs[skill].preference))
        if s.setup.idling and weight <= 0 and not s.class_specs[class_index].urgent:
            gain = _NEVER
        changed |= gain != s.edges[skill].gain
        s.edges[skill].gain = gain
    s.clock.gains_changed += changed
    return changed


@inlined
def _claim_of(s: System, rule: Rule, skill: int) -> tuple[int, float]:
    if rule.header.method == state.BY_PRIORITIES:
        return 0, 1 + s.priorities[skill]
    claim = rule.claims[(s.clock.period * len(s.skill_specs) + skill) % len(rule.claims)]
    return claim.level, claim.weight


@inlined
def ends_of(s: System, skill: int, side: int) -> tuple[int, int]:
    """A skill's node on this side, and its node on the other."""
    spec = s.skill_specs[skill]
    class_index, pool = spec.class_index, u32(len(s.classes) + spec.pool)
    return pick(side == FROM_CLASSES, class_index, pool), pick(
        side == FROM_CLASSES, pool, class_index
    )


@inlined
def best_paths(s: System, side: int) -> int:
    """Where `System.known_paths` has the best path to each node, in the present assignment.

    The paths depend only on the gains, on which skills are in use, and on which nodes of that side
    have a spare. A run returns to a few such sets again and again, so a hash table keeps them.
    """
    words, stamp = len(s.used_skills), u64(2 * s.clock.gains_changed + side + 1)
    mixed = u64(side)
    for word in range(words):
        mixed = scramble(mixed + _with_spare(s, side, word)) + s.used_skills[word]
    entry = i64(scramble(mixed) >> u64(64 - state.KNOWN_BITS))
    key = s.known_keys[entry * (1 + 2 * words) :]
    known, key[0] = key[0] == stamp, stamp
    for word in range(words):
        spare, used = _with_spare(s, side, word), s.used_skills[word]
        known &= (key[1 + 2 * word] == spare) & (key[2 + 2 * word] == used)
        key[1 + 2 * word], key[2 + 2 * word] = spare, used
    if not known:
        _store_paths(s, side, entry * len(s.paths))
    return entry * len(s.paths)


@inlined
def _with_spare(s: System, side: int, word: int) -> int:
    return pick(side == FROM_CLASSES, s.wanted_skills[word], s.open_skills[word])


@kernel
def _store_paths(s: System, side: int, start: int) -> None:
    for skill in range(len(s.edges)):
        s.edges[skill].planned = s.skills[skill].busy
    for class_index in range(len(s.classes)):
        s.spares[class_index] = s.classes[class_index].queue
    for place in range(len(s.pools)):
        s.spares[u64(len(s.classes) + place)] = s.pools[place].size - s.pools[place].busy
    _find_paths(s, side)
    for node in range(len(s.paths)):
        known = s.known_paths[u64(start + node)]
        known.skill, known.gains = s.paths[node].skill, s.paths[node].gain > 0


@kernel
def _find_paths(s: System, side: int) -> None:
    """To each node, from a spare on this side or from an interruption on the other."""
    cost = s.clock.interruption_cost
    for node in range(len(s.spares)):
        path = s.paths[node]
        begins = (node < len(s.classes)) == (side == FROM_CLASSES)
        path.gain = pick(begins, pick(s.spares[node] > 0, 0, _NEVER), _UNREACHED_END)
        path.skill = NO_SKILL
    for skill in range(len(s.edges)):
        end = s.paths[ends_of(s, skill, side)[1]]
        end.gain = pick(s.edges[skill].planned > 0, 0, end.gain)
    improved = True
    while improved:
        improved = False
        for skill in range(len(s.edges)):
            edge, busy, nodes = s.edges[skill], s.skills[skill].busy, ends_of(s, skill, side)
            near, far = s.paths[nodes[0]], s.paths[nodes[1]]
            gain = near.gain + edge.gain + cost * (edge.planned < busy)
            if gain > far.gain:
                far.gain, far.skill, improved = gain, skill, True
            gain = far.gain - edge.gain - cost * (edge.planned <= busy)
            if (edge.planned > 0) & (gain > near.gain):
                near.gain, near.skill, improved = gain, skill, True


@kernel
def plan(s: System) -> None:
    """Set each edge's `planned` to the best assignment of the customers present."""
    classes = len(s.classes)
    for edge in s.edges:
        edge.planned = 0
    for class_index in range(classes):
        s.spares[class_index] = s.classes[class_index].queue + s.classes[class_index].busy
    for place in range(len(s.pools)):
        s.spares[classes + place] = s.pools[place].size
    while True:
        _find_paths(s, i64(FROM_CLASSES))
        end, highest = -1, 0
        for node in range(classes, len(s.spares)):
            if s.spares[node] > 0 and s.paths[node].gain > highest:
                end, highest = node, s.paths[node].gain
        if end < 0:
            return
        _augment(s, end, _augment(s, end, i64(0)))


@kernel
def _augment(s: System, end: int, amount: int) -> int:
    """Plan `amount` more along the path to a pool. Returns how many could go at the same gain."""
    node, most = end, s.spares[end]
    s.spares[end] -= amount
    while s.paths[node].skill != NO_SKILL:
        skill = s.paths[node].skill
        edge, busy = s.edges[skill], i64(s.skills[skill].busy)
        class_index, pool = ends_of(s, skill, i64(FROM_CLASSES))
        if node == pool:
            most = min(most, busy - edge.planned) if edge.planned < busy else most
            edge.planned, node = edge.planned + amount, i64(class_index)
        else:
            most = min(most, edge.planned - busy if edge.planned > busy else edge.planned)
            edge.planned, node = edge.planned - amount, i64(pool)
    s.spares[node] -= amount
    return min(most, s.spares[node])
