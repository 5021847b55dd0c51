"""The package's files import each other one way, and its classes and constants are named once."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

from tests.conftest import LONG, QUICK

ROOT = Path(__file__).parents[1]


def parsed(root):
    return {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
            path.read_text(encoding="utf-8")
        )
        for path in (root / "replicate").rglob("*.py")
    }


def imports(tree, modules):
    """Those inside a function, and those for type checkers alone, count too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in modules else node.module


def ring(root):
    modules = parsed(root)
    graph = {name: set(imports(tree, modules)) for name, tree in modules.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_files_import_each_other_in_a_ring():
    assert ring(ROOT) == []


def test_no_two_classes_share_a_name():
    nodes = (node for tree in parsed(ROOT).values() for node in tree.body)
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("line", ["import replicate.a", "def f():\n    from replicate import a"])
def test_a_ring_is_noticed(tmp_path, line):
    (tmp_path / "replicate").mkdir()
    (tmp_path / "replicate/a.py").write_text("from replicate.b import x")
    (tmp_path / "replicate/b.py").write_text(line)
    assert set(ring(tmp_path)) == {"replicate.a", "replicate.b"}


def repeated_constants(tree):
    """The names in capitals that a module, or the body of a class, assigns more than once."""
    repeated = []
    for scope in ast.walk(tree):
        if isinstance(scope, ast.Module | ast.ClassDef):
            counts = Counter(name for line in scope.body for name in assigned(line))
            repeated += [name for name, count in counts.items() if name.isupper() and count > 1]
    return repeated


def assigned(statement):
    if isinstance(statement, ast.ImportFrom):
        return [alias.asname or alias.name for alias in statement.names]
    if not isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
        return []
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return [name.id for name in names if isinstance(name.ctx, ast.Store)]


def test_no_constant_is_assigned_twice():
    repeated = {name: repeated_constants(tree) for name, tree in parsed(ROOT).items()}
    assert {name: found for name, found in repeated.items() if found} == {}


@pytest.mark.parametrize("first", ["A = 1", "A: int = 1", "A, B = 1, 2", "from b import A"])
def test_a_constant_that_is_assigned_twice_is_noticed(first):
    assert repeated_constants(ast.parse(f"{first}\nC = A\nA = 2")) == ["A"]


def test_each_selection_of_tests_names_only_what_exists():
    assert [name for name in (*QUICK, *LONG) if not (ROOT / name).exists()] == []
