"""The package as it is shipped. `.ci/lowest` also runs the engine from a zip."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import mcq_gym as m
from mcq_gym.engine import jit

ROOT = Path(__file__).parents[1]

FROM_A_ZIP = """
import mcq_gym as m
from mcq_gym.comparison.suite.tasks import references
from mcq_gym.engine import jit

assert ".zip" in m.__file__ and len(references()) == len(m.SUITE)
print(jit._BUILD_KEY, *m.list_scenarios(), m.make_agent("tuned", "reserve").spec)
print(type(m.make_agent("learned", "small")).__name__)
"""


def test_imported_from_a_zip_it_finds_its_files(tmp_path):
    archive = shutil.make_archive(tmp_path / "package", "zip", ROOT, "mcq_gym")
    env = os.environ | {"PYTHONPATH": archive, "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", FROM_A_ZIP]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    expected = [jit._BUILD_KEY, *m.list_scenarios(), m.make_agent("tuned", "reserve").spec]
    assert done.stdout.split() == [*expected, "NetworkAgent"], done.stderr


def test_every_library_that_it_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    listed = [*project["dependencies"], *project["optional-dependencies"]["train"]]
    declared = {re.split("[<>=]", requirement)[0] for requirement in listed}
    imported = set()
    for path in (ROOT / "mcq_gym").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    providers = metadata.packages_distributions()
    for module in imported - {"mcq_gym", *sys.stdlib_module_names}:
        assert declared & {name.lower().replace("_", "-") for name in providers[module]}, module
