"""What a user's function says, whether or not a file still holds its text."""

from __future__ import annotations

import ast
import dis
import linecache
import sys
import sysconfig
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


class Names(NamedTuple):
    """The names that a function uses. A string counts as an attribute, for `getattr`."""

    globals: frozenset[str]
    attributes: frozenset[str]
    imports: frozenset[str]
    assigned: frozenset[str]
    """Attributes and globals that it sets."""


@cache
def is_library(module: str) -> bool:
    """Whether a module is Python's own, installed, or compiled."""
    if module == "__main__":
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    if not file:
        package = module.rpartition(".")[0]
        return is_library(package) if package else module in sys.stdlib_module_names
    if {"site-packages", "dist-packages"} & set(Path(file).parts):
        return True
    is_compiled = file.endswith(tuple(EXTENSION_SUFFIXES))
    return is_compiled or Path(file).is_relative_to(sysconfig.get_path("stdlib"))


@cache
def names(code: CodeType) -> Names:
    """Read from the bytecode, which is always there."""
    by_operation: defaultdict[str, set[str]] = defaultdict(set)
    for inner in _nested(code):
        for instruction in dis.get_instructions(inner):
            if isinstance(instruction.argval, str):
                by_operation[instruction.opname].add(instruction.argval)

    def of(*operations: str) -> frozenset[str]:
        return frozenset().union(*(by_operation[operation] for operation in operations))

    attributes = of("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM", "LOAD_CONST")
    return Names(
        of("LOAD_GLOBAL", "LOAD_NAME"),
        attributes,
        of("IMPORT_NAME"),
        of("STORE_ATTR", "STORE_GLOBAL"),
    )


def wording(code: CodeType) -> str:
    """The function's syntax, which is the same on every Python; failing that, its bytecode.

    A text counts only if it compiles to this very code, for a file may be edited after its import.
    """
    return _wording(code, id(code))


@cache
def _wording(code: CodeType, _identity: int) -> str:
    found = _source(code, _identity)
    if found is None:
        return repr(_bytecode(code))
    index, nodes = found
    return repr([index, *(syntax([node.args, body(node)]) for node in nodes)])


def definition_of(code: CodeType) -> Definition | None:
    """The syntax tree of a function, if its text is at hand and it has its line to itself."""
    _, nodes = _source(code, id(code)) or (0, [])
    return nodes[0] if len(nodes) == 1 else None


@cache
def _source(code: CodeType, _identity: int) -> tuple[int, list[Definition]] | None:
    """Which of the functions that start on its line the code is, and the trees of them all.

    Kept for this very object. Equal code may come from another text, or have other defaults.
    """
    linecache.checkcache(code.co_filename)
    for definitions, codes in _compiled("".join(linecache.getlines(code.co_filename))):
        alike = [other for other in codes if _place(other) == _place(code)]
        if code in alike:  # A line may hold several lambdas.
            return alike.index(code), [node for node in definitions if _start(node) == _place(code)]
    return None


@lru_cache(maxsize=8)
def _compiled(text: str) -> list[tuple[list[Definition], list[CodeType]]]:
    """The functions of a text compiled whole, as a file is, and by statements, as a cell is."""
    with warnings.catch_warnings(action="ignore"):
        try:
            whole = ast.parse(text)
            trees = [whole, *(ast.Module([statement], []) for statement in whole.body)]
            codes = [compile(tree, "", "exec", dont_inherit=True) for tree in trees]
        except (SyntaxError, ValueError):
            return []
    return [
        ([node for node in ast.walk(tree) if isinstance(node, Definition)], list(_nested(code)))
        for tree, code in zip(trees, codes, strict=True)
    ]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _place(code: CodeType) -> tuple[str, int]:
    return code.co_name, code.co_firstlineno


def _start(node: Definition) -> tuple[str, int]:
    if isinstance(node, ast.Lambda):
        return "<lambda>", node.lineno
    return node.name, min(part.lineno for part in (node, *node.decorator_list))


def body(node: Definition) -> Any:
    """Without its docstring."""
    documented = not isinstance(node, ast.Lambda) and ast.get_docstring(node) is not None
    return node.body[1:] if documented and isinstance(node.body, list) else node.body


def syntax(node: Any) -> Any:
    """A tree without its empty fields, of which each Python has others."""
    if isinstance(node, list):
        return [syntax(item) for item in node]
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, value) for name, value in ast.iter_fields(node) if value not in (None, [])]
    return type(node).__name__, [(name, syntax(value)) for name, value in fields]


def _bytecode(item: Any) -> Any:
    if isinstance(item, frozenset):
        return sorted(map(repr, item))
    if not isinstance(item, CodeType):
        return item
    variables = item.co_names, item.co_varnames, item.co_freevars, item.co_argcount
    return item.co_code, item.co_exceptiontable, variables, [*map(_bytecode, item.co_consts)]
