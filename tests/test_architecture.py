"""Imports point one way, and the heavy libraries stay where they belong."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = "napari_surelet"
ROOT = Path(__file__).parents[1] / "src" / PACKAGE

# From the top down. A part may import from its own tier and from those below.
TIERS = [
    {"cli"},
    {"plugin"},
    {"__init__"},
    {"coaddition"},
    {"evidence", "io", "photometry", "pipeline", "samples"},
    {"recipe"},
    {"inputs"},
    {"beads"},
    {"estimate"},
    {"options"},
    {"tiling"},
    {"series"},
    {"restore"},
    {"imaging"},
    {"psf", "noise"},
    {"networks"},
    {"metadata", "numerics"},
    {"errors"},
]
DEPTH = {part: depth for depth, tier in enumerate(TIERS) for part in tier}
GUI = {"napari", "magicgui", "qtpy", "PyQt5", "PyQt6", "PySide6"}
CONFINED = {**{library: {"plugin"} for library in GUI}, "dask": {"numerics", "tiling", "io"}}


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def imported_names(path):
    """The dotted name of everything a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = path.relative_to(ROOT.parent).parts[: -node.level] if node.level else ()
            module = [*parents, *(node.module.split(".") if node.module else [])]
            yield from ([*module, alias.name] for alias in node.names)


@pytest.fixture(scope="module")
def imports():
    """What each top-level part of the package imports."""
    found = {}
    for path in ROOT.rglob("*.py"):
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        found.setdefault(part, []).extend(imported_names(path))
    return found


@pytest.fixture(scope="module")
def dependencies(imports):
    def part_of(name):
        return name[1] if len(name) > 1 and name[1] in imports else "__init__"

    return {
        part: {part_of(name) for name in names if name[0] == PACKAGE} - {part}
        for part, names in imports.items()
    }


def test_every_part_has_a_tier(imports):
    assert {"pipeline", "plugin"} <= set(imports) <= set(DEPTH)


def test_no_part_imports_from_a_higher_tier(dependencies):
    upward = [
        (part, used)
        for part, uses in dependencies.items()
        for used in uses
        if DEPTH[used] < DEPTH[part]
    ]
    assert upward == []


def test_parts_import_in_no_circle(dependencies):
    assert set(TopologicalSorter(dependencies).static_order()) == set(dependencies)


def test_modules_import_in_no_circle_not_even_for_their_types():
    modules = {module_name(path): path for path in ROOT.rglob("*.py")}

    def module_of(name):
        return next(".".join(it) for it in (name, name[:-1]) if ".".join(it) in modules)

    graph = {
        own: {module_of(name) for name in imported_names(path) if name[0] == PACKAGE} - {own}
        for own, path in modules.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(modules)


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py"))
    names = Counter(it.name for tree in trees for it in tree.body if isinstance(it, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_gui_libraries_and_dask_are_confined(imports):
    strays = {
        (part, name[0])
        for part, names in imports.items()
        for name in names
        if part not in CONFINED.get(name[0], {part})
    }
    assert strays == set()


def test_the_core_loads_neither_napari_nor_qt():
    code = f"import sys; from {PACKAGE} import *; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert f"{PACKAGE}.pipeline" in loaded
    assert not loaded & GUI
