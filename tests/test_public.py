"""What holds for every public function, and for the names of all classes."""

import ast
import collections
import dataclasses
import doctest
import inspect
import tomllib
import typing
from pathlib import Path

import pytest

import mcq_gym
from mcq_gym.model import scenario_file

PUBLIC = {name: getattr(mcq_gym, name) for name in mcq_gym.__all__}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isroutine(thing)]
NEED_TORCH = ("make_sb3_vec_env", "train")


@pytest.mark.filterwarnings("ignore::mcq_gym.DriftWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_has_an_example_that_runs(name, tmp_path, monkeypatch):
    if name in NEED_TORCH:
        pytest.importorskip("stable_baselines3")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    assert any(f"{name}(" in each.source for each in example.examples)
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_class_of_a_result_is_public(name):
    result = inspect.signature(PUBLIC[name]).return_annotation
    for each in typing.get_args(result) or [result]:
        if getattr(each, "__module__", "").startswith("mcq_gym"):
            assert PUBLIC.get(each.__name__) is each


def classes():
    for path in Path(mcq_gym.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_bytes()))
        yield from ((node.name, path) for node in nodes if isinstance(node, ast.ClassDef))


def test_no_two_classes_share_a_name():
    places = collections.defaultdict(list)
    for name, path in classes():
        places[name.lstrip("_")].append(f"{path.parent.name}/{path.name}")
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_every_warning_is_public():
    assert {name for name, _ in classes() if name.endswith("Warning")} <= set(PUBLIC)


@pytest.mark.parametrize("name", mcq_gym.list_scenarios())
def test_a_built_in_scenario_is_known_under_any_name(name):
    renamed = dataclasses.replace(mcq_gym.load_scenario(name), name="mine")
    assert scenario_file.built_in_name(renamed) == name


@pytest.mark.filterwarnings("ignore::mcq_gym.DriftWarning")
def test_a_default_benchmark_parses_one_scenario_file(monkeypatch):
    parsed, loads = [], tomllib.loads
    scenario_file._parsed_built_in.cache_clear()
    monkeypatch.setattr(tomllib, "loads", lambda text: parsed.append(text) or loads(text))
    result = mcq_gym.benchmark("mixed", runs=2, horizon=5)
    assert {"tuned", "learned"} <= {policy.name for policy in result}
    assert len(parsed) == 1
