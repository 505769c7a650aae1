"""Scenarios as TOML files, and the built-in ones."""

import dataclasses
import os
import re
import tomllib
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
import tomli_w

from mcq_gym.errors import InputError, located, number, printable, shown, unknown, whole_number
from mcq_gym.files import PathLike, decode_with_note, read_bytes, write_text
from mcq_gym.ids import BUILT_IN, PREEMPTIVE, SCENARIO_FILES
from mcq_gym.model.costs import HoldingCost, PiecewiseLinearCost, PowerCost
from mcq_gym.model.distributions import FAMILIES, Distribution, reciprocal
from mcq_gym.model.fields import checked_rates
from mcq_gym.model.pools import MAX_POOLS, Pool
from mcq_gym.model.random_family import random_scenario
from mcq_gym.model.scenario import MAX_CLASSES, CustomerClass, Scenario, bare_system

FORMAT = 3
MAX_FILE_BYTES = 16 * 2**20  # room for samples of a million values

_RANDOM_NAME = re.compile(r"random-(?P<size>small|large)-(?P<seed>[0-9]{1,18})")
_SETTINGS = (
    *("name", "description", "time_unit", "starts_at", "placeholder_penalty"),
    *("idling", "preemption", "period", "closes", "servers"),
)
_POOL_KEYS = ("name", "servers", "skills")
# The format that added each key that format 1 lacks.
_ADDED_IN = {
    **dict.fromkeys(("pools", "idling", "closes", "time_unit", "starts_at"), 2),
    **dict.fromkeys(("placeholder_penalty", "target_wait"), 2),
    "preemption": 3,
}
_CLASS_KEYS = (
    "name",
    "urgent",
    "arrival",
    "service",
    "patience",
    "holding_cost",
    "abandon_penalty",
    "target_wait",
)
_PASTED = (
    ("\u00a0\u202f\u200b", " Retype its spaces: one is not a plain space."),
    ("“”„‘’", " Use straight quotes."),
    (["```"], " Remove the Markdown fence."),
)

TomlTable = dict[str, object]
Part = TypeVar("Part")


def list_scenarios() -> list[str]:
    """The names of the built-in scenarios.

    Example:
        >>> import mcq_gym
        >>> "emergency-department" in mcq_gym.list_scenarios()
        True
    """
    return list(BUILT_IN)


def load_scenario(source: Scenario | PathLike) -> Scenario:
    """The scenario with this built-in name, or in this TOML file. A `Scenario` passes through.

    A name such as "random-large-3" gives that system of `random_scenario`.

    Example:
        >>> import mcq_gym
        >>> mcq_gym.load_scenario("mixed").class_names
        ('a', 'b', 'c')
    """
    if isinstance(source, Scenario):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a scenario is a built-in name, a path or a Scenario, got {shown(source)}."
        )
    if source in BUILT_IN:
        return _built_in(str(source))
    path = Path(source)
    if not os.path.isfile(path) and (drawn := _RANDOM_NAME.fullmatch(str(source))):
        return random_scenario(int(drawn["seed"]), drawn["size"])
    if not os.path.exists(path) and not path.suffix and len(path.parts) <= 1:
        raise unknown("scenario", str(source), list_scenarios())
    with located(f"{printable(source)}: "):
        text, note = decode_with_note(read_bytes(path, MAX_FILE_BYTES))
        if note:
            warnings.warn(f"{printable(source)}: {note}", UnicodeWarning, stacklevel=2)
        return from_toml(text, default_name=path.stem)


def _built_in(name: str) -> Scenario:
    if name in PREEMPTIVE:
        plain = _built_in(PREEMPTIVE[name])
        description = f"{plain.description}, where a call may be interrupted"
        return dataclasses.replace(plain, name=name, description=description, preemption=True)
    return dataclasses.replace(_parsed_built_in(name))  # a copy, whose arrays are the caller's own


def _built_in_text(name: str) -> str:
    return (SCENARIO_FILES / f"{PREEMPTIVE.get(name, name)}.toml").read_text(encoding="utf-8")


@cache
def _parsed_built_in(name: str) -> Scenario:
    return from_toml(_built_in_text(name), name)


def built_in_name(scenario: Scenario) -> str | None:
    """The built-in scenario that is the same system, whatever this one is called.

    Its namesake is tried first, and a file is parsed only if it has the classes' names.
    """
    system = bare_system(scenario)
    for name in sorted(BUILT_IN, key=lambda name: name != scenario.name):
        text = _built_in_text(name)
        may_be = all(f'"{each}"' in text for each in scenario.class_names)
        if may_be and bare_system(_built_in(name)) == system:
            return name
    return None


def save_scenario(scenario: Scenario, path: PathLike, *, overwrite: bool = False) -> None:
    """Write `scenario` as a TOML file that `load_scenario` reads back equal.

    Example:
        >>> import mcq_gym
        >>> larger = mcq_gym.load_scenario("mixed").scaled(2)
        >>> mcq_gym.save_scenario(larger, "larger.toml")
        >>> mcq_gym.load_scenario("larger.toml") == larger
        True
    """
    write_text(path, to_toml(scenario), overwrite=overwrite)


def from_toml(text: str, default_name: str = "scenario") -> Scenario:
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"not valid TOML: {printable(error)}.{_faulty_line(text, error)}"
        ) from None
    if not table:
        raise InputError("the file is empty. A scenario needs servers and [[classes]].")
    # The version comes first: a newer file's unknown keys are not misspellings.
    version = whole_number("format", table.get("format", 1), at_least=1)
    if version > FORMAT:
        raise InputError(
            f"format {version} is newer than this release, which reads format {FORMAT}. "
            "Upgrade mcq-gym."
        )
    _check_keys(table, ("format", *_SETTINGS, "pools", "classes"), required=["classes"])
    classes = _sections(table, "classes", "class", MAX_CLASSES)
    pools = _sections(table, "pools", "pool", MAX_POOLS)
    needed, newest_key = _format_needed([table, *classes])
    if version < needed:
        raise InputError(
            f"{newest_key} needs format {needed}. Make the file's first line format = {needed}."
        )
    settings: TomlTable = {"name": default_name}
    return _built(
        Scenario,
        settings | {key: table[key] for key in _SETTINGS if key in table},
        pools=[_read_pool(entry, place) for place, entry in enumerate(pools, 1)],
        classes=[_read_class(entry, place) for place, entry in enumerate(classes, 1)],
    )


def _built(part_type: Callable[..., Part], table: TomlTable, /, **more: object) -> Part:
    """A file's values may be of any type, and every part of a scenario checks its own."""
    return part_type(**table, **more)


def _sections(table: TomlTable, key: str, noun: str, most: int) -> list[TomlTable]:
    entries = table.get(key, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{key} must be written as one [[{key}]] section for each {noun}.")
    if len(entries) > most:
        raise InputError(f"a scenario has at most {most} {key}, got {len(entries):,}.")
    return entries


def _format_needed(tables: list[TomlTable]) -> tuple[int, str]:
    """The oldest format that has all these tables' keys, and the first key that needs it."""
    given = (key for table in tables for key, value in table.items() if value is not None)
    return max(((_ADDED_IN.get(key, 1), key) for key in given), key=lambda pair: pair[0])


def _faulty_line(text: str, error: Exception) -> str:
    """The line that the parser names, and what an editor may have slipped into it unseen."""
    place = re.search(r"at line (\d+)", str(error))
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip(" \t")
    remedies = (remedy for marks, remedy in _PASTED if any(mark in line for mark in marks))
    return f" The line is {shown(line)}.{next(remedies, '')}"


def _check_keys(
    table: TomlTable, allowed: Collection[str], required: Collection[str], prefix: str = ""
) -> None:
    for key in table:
        if key not in allowed:
            if key in _SETTINGS and not prefix:
                raise InputError(
                    f"{key} belongs to the whole scenario. Move it above the first [[section]]."
                )
            raise unknown("key", prefix + key, [prefix + name for name in allowed])
    for key in required:
        if key not in table:
            raise InputError(f"{prefix}{key} is missing.")


def _read_pool(table: TomlTable, place: int) -> Pool:
    with located(f"pool {shown(table.get('name', place))}: "):
        _check_keys(table, _POOL_KEYS, required=_POOL_KEYS)
    return _built(Pool, table)


def _read_class(table: TomlTable, place: int) -> CustomerClass:
    with located(f"class {shown(table.get('name', place))}: "):
        _check_keys(table, _CLASS_KEYS, required=("name", "arrival", "service"))
        fields = dict(table)
        fields["arrival_rate"], fields["interarrival"] = _read_arrival(fields.pop("arrival"))
        for key in ("service", "patience"):
            if key in table:
                fields[key] = _read_distribution(key, table[key])
        if "holding_cost" in table:
            fields["holding_cost"] = _read_cost(table["holding_cost"])
    return _built(CustomerClass, fields)


def _parameters(part_type: type) -> list[str]:
    return [field.name for field in dataclasses.fields(part_type)]


def _read_family(key: str, table: object) -> tuple[type[Distribution], TomlTable]:
    """The class of a distribution's table and its other keys, checked by name."""
    if not isinstance(table, dict):
        raise InputError(
            f'{key} must be a table such as {{ dist = "exponential", rate = 2 }}, '
            f"got {shown(table)}."
        )
    if "dist" not in table:
        known = {name for part_type in FAMILIES.values() for name in _parameters(part_type)}
        _check_keys(table, ["dist", *sorted(known)], required=["dist"], prefix=f"{key}.")
    given = dict(table)
    family = given.pop("dist")
    part_type = FAMILIES.get(str(family).strip().lower())
    if part_type is None:
        raise unknown(f"{key}.dist", family, FAMILIES)
    names = _parameters(part_type)
    sizes = ("mean", "rate") if key == "arrival" or "scale" in names else ()
    required = [name for name in names if name not in ("mean", "rate", "scale")]
    _check_keys(given, dict.fromkeys([*names, *sizes]), required, prefix=f"{key}.")
    if "scale" in names and sum(size in given for size in ("scale", "mean", "rate")) != 1:
        raise InputError(f"{key} needs exactly one of scale, mean and rate.")
    return part_type, given


def _read_distribution(key: str, table: object) -> Distribution:
    part_type, given = _read_family(key, table)
    with located(f"{key}."):
        if "scale" in _parameters(part_type) and "scale" not in given:
            size = "mean" if "mean" in given else "rate"
            value = number(size, given.pop(size), above=0)
            unit_mean = _built(part_type, given, scale=1).mean
            if np.isinf(unit_mean):
                raise InputError(f"{size} cannot be set, as this shape has no mean. Give scale.")
            given["scale"] = (value if size == "mean" else 1 / value) / unit_mean
        return _built(part_type, given)


def _read_arrival(table: object) -> tuple[float | Sequence[float], Distribution]:
    """The arrival rate or rates, and the shape of the time between arrivals."""
    part_type, given = _read_family("arrival", table)
    with located("arrival."):
        if "mean" in given and "rate" in given:
            raise InputError("mean and rate are both given. Give only one of them.")
        if "rate" in given:
            rates = checked_rates("rate", given.pop("rate"))
        elif "mean" in given:
            means = checked_rates("mean", given.pop("mean"))
            number("mean", float(np.min(means)), above=0)
            rates = np.vectorize(reciprocal)(means).tolist()
        else:
            shape = _built(part_type, given)
            return shape.rate, shape
        return rates, _built(
            part_type, given, **{n: 1 for n in ("mean", "scale") if n in _parameters(part_type)}
        )


def _read_cost(table: object) -> HoldingCost:
    if not isinstance(table, dict):
        raise InputError(
            f"holding_cost must be a table such as {{ coef = 2, power = 1 }}, got {shown(table)}."
        )
    piecewise = "points" in table
    allowed = ["points"] if piecewise else ["coef", "power", "points"]
    _check_keys(table, allowed, required=allowed[:1], prefix="holding_cost.")
    with located("holding_cost."):
        return PiecewiseLinearCost(**table) if piecewise else PowerCost(**table)


def to_toml(scenario: Scenario) -> str:
    """The text of a scenario's file. Python functions and `scipy.stats` objects have none."""
    top = {key: getattr(scenario, key) for key in _SETTINGS}
    top |= {key: top[key] or None for key in ("description", "idling", "preemption")}
    sections: list[tuple[str, TomlTable]] = [
        ("pools", {key: getattr(pool, key) for key in _POOL_KEYS}) for pool in scenario.pools
    ]
    for c in scenario.classes:
        with located(f"class {shown(c.name)}: "):
            arrival = _table_of("interarrival", c.interarrival)
            for size in ("mean", "rate", "scale"):
                arrival.pop(size, None)
            free = c.holding_cost == PowerCost(coef=0)
            entry: TomlTable = {
                "name": c.name,
                "urgent": c.urgent or None,
                "arrival": arrival | {"rate": c.arrival_rate},
                "service": _table_of("service", c.service),
                "patience": c.patience and _table_of("patience", c.patience),
                "holding_cost": None if free else _table_of("holding_cost", c.holding_cost),
                "abandon_penalty": c.abandon_penalty or None,
                "target_wait": c.target_wait,
            }
        sections.append(("classes", entry))
    # The oldest format that can hold it, so that older releases open what they could run.
    pools: TomlTable = {"pools": scenario.pools or None}
    version, _ = _format_needed([top, pools, *(entry for _, entry in sections)])
    parts = (f"[[{heading}]]\n{_lines(entry)}" for heading, entry in sections)
    return "\n".join([_lines({"format": version} | top), *parts])


def _table_of(key: str, part: Distribution | HoldingCost) -> TomlTable:
    if type(part) not in (*FAMILIES.values(), PowerCost, PiecewiseLinearCost):
        raise InputError(
            f"{key} is a Python object, and a scenario file holds no code. Use a named family, "
            "a sample or a piecewise-linear cost."
        )
    table = {name: getattr(part, name) for name in _parameters(type(part))}
    if not isinstance(part, Distribution):
        return table
    if "rate" in table:
        rate_is_tidier = len(repr(part.rate)) < len(repr(part.mean))
        del table["mean" if rate_is_tidier and reciprocal(part.rate) == part.mean else "rate"]
    return {"dist": part.family} | table


def _lines(table: TomlTable) -> str:
    return "".join(f"{key} = {_inline(v)}\n" for key, v in table.items() if v is not None)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _inline(name)


def _inline(value: object) -> str:
    """A value on one line, which is easier to edit than the nested sections tomli-w writes."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_inline(v)}" for key, v in value.items()) + " }"
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
