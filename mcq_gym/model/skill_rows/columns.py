"""The columns of a skill's row, in groups by how the engine works them out.

None has a unit, and each lies within ±`BOUND`. Stored policies depend on them, so they never
change. `tables` defines each one.
"""

FIXED = (
    "speed",
    "fit",
    "share of class",
    "share of pool",
    "pool size",
    "load",
    "service time",
    "lost share",
    "price",
    "dearer demand",
    "dearer harm",
    "other capacity",
    "idling",
    "closing",
    "patience spread",
    "usual index",
)
"""They change only with the period."""

BY_QUEUE = ("index", "near index", "patience", "index growth")
"""Looked up by the length of the class's queue."""

OWN = ("skill shortfall", "skill busy", "class shortfall", "wait")
"""Linear in the skill's busy servers, the class's, or the wait of its first customer."""

SUMS = (
    "queue",
    "overdue",
    "cheaper queues",
    "linked queues",
    "free",
    "safety",
    "cover",
    "linked free",
)
"""A weighted sum x of all queues and free servers, shown as about log(1 + x)."""

COLUMNS = (*FIXED, *BY_QUEUE, *OWN, *SUMS)
BOUND = 4.0

# A queue's length is looked up by its first four binary digits: exactly, up to 16.
KNOT_BITS, OCTAVES = 3, 22
KNOTS = OCTAVES << KNOT_BITS
