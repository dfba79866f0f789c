"""The rooms of the package depend on each other in one direction, wherever an import stands."""

import ast
import graphlib

import pytest

from tests.helpers import ROOT

PACKAGE = "keras_prunetrain"
# From the bottom up.
ROOMS = (
    *("amounts", "checks", "processor", "text_table", "settings", "fit_spec"),
    *("internals", "graph", "policy"),
    *("backends", "surgery", "measuring"),
    *("saving", "models", "reporting", "judging", "redundancy", "moves", "training", "instant"),
    *("data", "exporting", "cli"),
)


def read_imports():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / PACKAGE).rglob("*.py")
    }
    imports = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imports[module].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[module].update(name if name in paths else node.module for name in names)
    return imports


IMPORTS = read_imports()


def room(module):
    return module.split(".")[1] if module.startswith(f"{PACKAGE}.") else None


def reached_from(modules):
    reached = set(modules)
    while more := {name for m in reached for name in IMPORTS.get(m, ())} - reached:
        reached |= more
    return reached


def test_there_is_no_cycle():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())
    assert set(IMPORTS) <= set(order)


def test_no_arrow_points_upward():
    upward = [
        (module, name)
        for module in filter(room, IMPORTS)
        for name in IMPORTS[module]
        if name == PACKAGE or (room(name) and ROOMS.index(room(name)) > ROOMS.index(room(module)))
    ]
    assert not upward


def test_the_policy_reaches_no_backend():
    reached = reached_from(module for module in IMPORTS if room(module) == "policy")
    assert f"{PACKAGE}.graph.channels" in reached
    assert not [name for name in reached if "tensorflow" in name or "jax" in name]


@pytest.mark.parametrize(
    "name",
    [
        "surgery",
        "measuring",
        "saving",
        "reporting",
        "judging",
        "redundancy",
        "moves",
        "training",
        "instant",
    ],
)
def test_the_backends_are_behind_their_interface(name):
    modules = [module for module in IMPORTS if room(module) == name]
    assert modules and not [
        (m, x) for m in modules for x in IMPORTS[m] if "tensorflow" in x or "jax" in x
    ]


def test_the_package_uses_no_mock_and_no_import_hook():
    assert not {name.split(".")[0] for name in reached_from(IMPORTS)} & {"unittest", "wrapt"}


def test_only_the_backends_look_behind_their_interface():
    others = [module for module in IMPORTS if room(module) != "backends"]
    assert not [(m, x) for m in others for x in IMPORTS[m] if x.startswith(f"{PACKAGE}.backends.")]
