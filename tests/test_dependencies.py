"""Whatever the code imports is declared, and does not merely arrive with another package."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
DISTRIBUTIONS = {
    "PIL": "pillow",
    "cocoex": "coco-experiment",
    "dfols": "dfo-ls",
    "mujoco_playground": "playground",
    "pygame": "gymnax",  # by its own extra, which chooses among pygame's builds
    "sklearn": "scikit-learn",
}
# These import their extra at the top, and are themselves imported only on demand.
BEHIND_AN_EXTRA = {"liso_jax/refine/": "refine", "liso_jax/interop/_optuna": "optuna"}


def declared(*extras):
    lines = [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    names = {"liso-jax"}
    for line in PROJECT["dependencies"] + lines:
        name, inner = re.match(r"([\w-]+)(?:\[(.*)\])?", line).groups()
        names |= declared(*inner.split(",")) if name == "liso-jax" else {name}
    return names


def imports(source):
    """Each module that `source` imports, with the extra that a `require` names for it."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names):
                yield from ((each.name, None) for each in names)
            case ast.ImportFrom(module, level=0):
                yield module, None
            case ast.Call(ast.Name("require" | "_require"), [ast.Constant(a), ast.Constant(b)]):
                yield a, b


def undeclared(source, *extras, local=()):
    missing = set()
    for module, extra in imports(source):
        top = module.partition(".")[0]
        name = DISTRIBUTIONS.get(top, top.replace("_", "-"))
        is_declared = name in (declared(extra) if extra else declared(*extras))
        if not (is_declared or top in sys.stdlib_module_names or top in local):
            missing.add(top)
    return missing


def sources(folder):
    paths = (ROOT / folder).rglob("*.py")
    return {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in paths}


def test_the_library_imports_only_its_dependencies_and_the_extras_that_it_names():
    for path, source in sources("liso_jax").items():
        extras = [extra for start, extra in BEHIND_AN_EXTRA.items() if path.startswith(start)]
        assert not undeclared(source, *extras), path


@pytest.mark.parametrize(
    ("folder", "extras"),
    [("benchmarks", ["benchmark"]), ("tests", ["test", "playground", "jax-peers"])],
)
def test_so_do_the_benchmarks_and_the_tests(folder, extras):
    found = sources(folder)
    local = {"benchmarks", *(Path(path).stem for path in found if folder == "tests")}
    found.pop("benchmarks/peers/ars.py", None)  # a script for an environment of its own
    for path, source in found.items():
        assert not undeclared(source, *extras, local=local), path


def test_an_undeclared_import_is_found():
    source = "import os, jax\ndef f():\n from pandas.io import x\n require('brax.envs', 'plot')"
    assert undeclared(source) == {"pandas", "brax"}
    assert undeclared(source, "refine") == {"brax"}
