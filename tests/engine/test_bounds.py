"""Compiled code checks no index, so the property tests run once more on a build that does."""

import os
import subprocess
import sys
from pathlib import Path

# A period that does not exist reads past the rule's tables, which only a checking build notices.
SCRIPT = """
import sys
import pytest
import mcq_gym
from mcq_gym.engine.tables import CountTables
from mcq_gym.engine.simulation import Simulation
from mcq_gym.model.layout import States

scenario = mcq_gym.load_scenario("small")
rule = CountTables(scenario, lambda *_: 0)
with pytest.raises(IndexError, match="index is out of bounds"):
    Simulation(scenario).choose(rule, States([[1, 1]], [[0, 0]], [[0, 0]], [1]), [[True, True]])
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", *sys.argv[1:]]))
"""


def test_the_properties_hold_with_bounds_checking(tmp_path):
    # Unoptimised code keeps every check, and compiles in half the time.
    build = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT, *Path(__file__).parent.glob("test_*properties.py")],
        env=os.environ | build,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stderr.count("compiling the engine") == 1
