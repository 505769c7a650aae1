"""A torch module for one skill's row is compiled only if the engine gives its numbers."""

import pytest

from mcq_gym import InputError, make_agent

nn = pytest.importorskip("torch").nn


class Negated(nn.Sequential):
    def forward(self, rows):
        return -super().forward(rows)


def negate(module, given, output):
    return -output if isinstance(module, nn.Tanh) else output


def layers():
    return nn.Linear(32, 8), nn.Tanh(), nn.Linear(8, 1)


def hooked():
    module = nn.Sequential(*layers())
    module[1].register_forward_hook(negate)
    return module


@pytest.mark.parametrize("control", ["dispatch", "priority"])
@pytest.mark.parametrize(
    "make",
    [hooked, lambda: Negated(*layers()), lambda: nn.Sequential(*layers(), nn.Softmax(dim=0))],
)
def test_a_module_that_is_more_than_its_layers_is_refused(make, control):
    with pytest.raises(InputError, match="give a function"):
        make_agent(make(), "small", observe="skills", control=control, version=1)


def test_so_is_one_that_torch_runs_otherwise_than_its_structure_shows():
    module = nn.Sequential(*layers())
    assert make_agent(module, "small", observe="skills").compiled
    hook = nn.modules.module.register_module_forward_hook(negate)  # on every module
    with hook, pytest.raises(InputError, match="give a function"):
        make_agent(module, "small", observe="skills", version=1)
