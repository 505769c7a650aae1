"""Programs written against a release keep working, and get the same figures.

On the processor that made the record, `MCQ_GYM_EXACT=1` asks for every bit.
"""

import json
import os
from pathlib import Path

import pytest
from released import behaviour, behaviour_610a221

RECORDERS = {"a1cf98d": behaviour, "610a221": behaviour_610a221}
RECORDS = {
    release: json.loads(Path(__file__).with_name(f"{release}.json").read_text(encoding="utf-8"))
    for release in RECORDERS
}
# Another processor may round a float32 observation the other way, which is 6e-8 of it.
TOLERANCE = 0 if os.environ.get("MCQ_GYM_EXACT") else 2e-7


def assert_close(found, recorded, place):
    if isinstance(recorded, dict):
        assert list(found) == list(recorded), place
        for key, value in recorded.items():
            assert_close(found[key], value, f"{place}, {key}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), place
        for index, value in enumerate(recorded):
            assert_close(found[index], value, f"{place}[{index}]")
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=TOLERANCE, abs=TOLERANCE / 100), place
    else:
        assert found == recorded, place


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("release", "name"), [(each, name) for each in RECORDS for name in RECORDS[each]["figures"]]
)
def test_seeded_figures_are_as_recorded(release, name):
    assert_close(RECORDERS[release].FIGURES[name](), RECORDS[release]["figures"][name], name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("release", RECORDS)
def test_every_name_stays_and_takes_the_same_calls(release):
    surface = RECORDERS[release].surface()
    for kind, names in RECORDS[release]["attributes"].items():
        assert set(names) - set(surface["attributes"][kind]) == set(), kind
    for name, recorded in RECORDS[release]["signatures"].items():
        current = surface["signatures"][name]
        by_name = {parameter[0]: parameter for parameter in current}
        for place, (parameter, kind, default) in enumerate(recorded):
            _, kind_now, default_now = by_name.pop(parameter)
            assert kind_now == kind and default in ("required", default_now), (name, parameter)
            assert kind != "POSITIONAL_OR_KEYWORD" or current[place][0] == parameter, name
        for parameter, kind, default in by_name.values():
            assert default != "required" or kind.startswith("VAR"), (name, parameter)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("part", ["flags", "keys"])
@pytest.mark.parametrize("release", RECORDS)
def test_every_flag_and_key_stays(release, part):
    current = behaviour.flags() if part == "flags" else RECORDERS[release].output_keys()
    for command, names in RECORDS[release][part].items():
        assert set(names) - set(current[command]) == set(), command
