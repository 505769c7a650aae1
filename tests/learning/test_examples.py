"""The plain examples under training/ learn something."""

import runpy
import sys
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "training"


@pytest.mark.parametrize(("script", "steps"), [("maskable_ppo.py", 40_000), ("sac.py", 1500)])
def test_a_short_run_beats_the_random_rule(script, steps, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script, str(steps)])
    torch.set_num_threads(1)
    result = runpy.run_path(str(EXAMPLES / script), run_name="__main__")["result"]
    assert sum(result.difference(0, "random")) < 0
