"""Fuzz a parser, which may raise nothing but `InputError`. It is not part of the test run.

    pip install atheris
    python tests/fuzz.py dates --seconds 600

Atheris mutates a few examples, and keeps the inputs that reach new code. Any other error, warning
or input that takes over a minute ends the run, and leaves that input in a file named crash-... or
timeout-... To replay it: python tests/fuzz.py dates --replay FILE.
"""

import argparse
import io
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["mcq_gym"]):
    from mcq_gym.errors import InputError
    from mcq_gym.files import decode
    from mcq_gym.fitting.reading.cells import Column
    from mcq_gym.fitting.reading.choices import ReadOptions
    from mcq_gym.fitting.reading.durations import Lengths
    from mcq_gym.fitting.reading.log import read_log
    from mcq_gym.fitting.reading.moments import MomentReader
    from mcq_gym.fitting.reading.table import read_content
    from mcq_gym.fitting.reading.zones import find_zone, local_times
    from mcq_gym.model.scenario_file import from_toml, to_toml

TESTS = Path(__file__).parent
ZONE = find_zone("Europe/Berlin")

DATES = [
    "2024-03-13 09:30:00|2024-03-13T09:30:00.250+05:30|2024-03-14T23:59:59Z",
    "13.03.2024 9:30|14.03.2024 9.30.00|15.03.2024 9.30",
    "3/13/24 9:30 PM|Wed, 13 Mar 2024 09:30:00 GMT|13-MAR-24 09.30.00.000000 AM",
    "20240313T093000|240313 9:30:00|2024年3月13日 下午9:30|9h30",
    "1710322200|1710322260000|45364.3958|0|-1",
    "|".join(str(800 + 100 * (n // 6) + 9 * (n % 6)) for n in range(20)),
]
DURATIONS = [
    "90|90,5|1.234,5|1 234|1e3|−5",
    "0:01:30|1:30|:45|1-02:03:04|2 days, 0:00:01.5|1.02:03:04",
    "1 min 30 s|PT1M30S|P1DT2H|2h 5m|90 ms",
]


def column_of(data):
    return Column.of(
        "cells", 0, (cell.strip() for cell in data.decode(errors="replace").split("|"))
    )


def dates(data):
    column = column_of(data)
    assert column.cell_type
    for order in ("dmy", None):
        reader = MomentReader(order, comma_separated=order is None)
        local_times(reader.read(column), ZONE if order else None)
        reader.read_days(column)


def durations(data):
    for comma_separated in (False, True):
        lengths = Lengths.of(column_of(data), comma_separated)
        for unit in lengths.possible_units:
            lengths.seconds(unit)


def tables(data):
    """From a file's bytes all the way to its customers."""
    choices = ReadOptions(
        (("patience", "estimate"), ("date-order", "dmy")) if len(data) % 2 else ()
    )
    read_log(read_content(data, choices), choices, ZONE)


def scenarios(data):
    scenario = from_toml(decode(data))
    try:
        from_toml(to_toml(scenario))
    except InputError as error:
        raise AssertionError("a scenario that was read cannot be saved and read again") from error


def small_logs():
    import openpyxl

    logs = [path.read_bytes().splitlines()[:19] for path in (TESTS / "fitting/exports").iterdir()]
    book, file = openpyxl.Workbook(), io.BytesIO()
    for line in logs[0]:
        book.active.append(line.decode().split(","))
    book.save(file)
    texts = [b"\n".join(lines) for lines in logs]
    unknown = [b"a,b,c,d,e,f,g,h,i,j,k,l\n" + b"\n".join(lines[1:]) for lines in logs]
    return [*texts, *unknown, file.getvalue(), texts[0].decode().encode("utf-16")]


def scenario_files():
    return [path.read_bytes() for path in (TESTS.parent / "mcq_gym/model").rglob("*.toml")]


TARGETS = {
    "dates": (dates, lambda: [text.encode() for text in DATES]),
    "durations": (durations, lambda: [text.encode() for text in DURATIONS]),
    "tables": (tables, small_logs),
    "scenarios": (scenarios, scenario_files),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parser", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--replay", type=Path, metavar="FILE")
    parser.add_argument("--corpus", type=Path, metavar="FOLDER", help="keeps inputs between runs")
    options = parser.parse_args()
    parse, examples = TARGETS[options.parser]

    def attempt(data):
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            parse(data)

    if options.replay:
        attempt(options.replay.read_bytes())
        return
    with tempfile.TemporaryDirectory() as scratch:
        corpus = options.corpus or Path(scratch)
        corpus.mkdir(exist_ok=True)
        for number, example in enumerate(examples()):
            (corpus / str(number)).write_bytes(example)
        limits = [f"-max_total_time={options.seconds}", "-timeout=60", "-print_final_stats=1"]
        atheris.Setup([sys.argv[0], str(corpus), *limits], attempt)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
