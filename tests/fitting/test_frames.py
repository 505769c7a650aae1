"""A DataFrame gives the same fit whichever of its columns are in its index."""

import pandas
import pytest
from fitting.logs import HEADER, rows_of

import mcq_gym

FRAME = pandas.DataFrame(rows_of()[1:], columns=HEADER)


def with_columns(*levels):
    return FRAME.set_axis(pandas.MultiIndex.from_arrays(levels), axis=1)


FRAMES = {
    "one level": FRAME.set_index("arrival"),
    "the class and the arrival": FRAME.set_index(["class", "arrival"]),
    "a level beside row numbers": FRAME.set_index("class", append=True),
    "levels that are columns too": FRAME.set_index(["class", "outcome"], drop=False),
    "columns in groups": with_columns(["who", "when", "how long", "what", "how long"], HEADER),
    "columns over their units": with_columns(HEADER, ["", "", "s", "", "s"]),
}


@pytest.mark.parametrize("shape", FRAMES)
def test_levels_are_read_as_columns(shape, clean):
    assert mcq_gym.fit(FRAMES[shape]).classes == clean.classes


def test_an_index_without_a_name_can_be_named(clean):
    frame = FRAME.set_index("arrival").rename_axis(None)
    assert mcq_gym.fit(frame, columns={"arrival": "index"}).classes == clean.classes
