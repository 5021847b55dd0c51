"""The lines of a constructor that may bear on a problem's equations."""

from __future__ import annotations

import ast
from collections.abc import Collection
from copy import deepcopy
from types import CodeType

from replicate.problem.fingerprint.code import body, definition_of, syntax, wording


def wording_that_sets(code: CodeType, needed: Collection[str] | None) -> str:
    """A constructor's syntax, without the lines that only set attributes which are not `needed`.

    The lines are read from the last to the first, since one that is kept needs what it reads.
    One that hands on the object itself, or calls a method of it, may read anything. With None,
    every attribute is needed. In any case the `outputs` given to a base class are left out.
    """
    node = definition_of(code)
    if not isinstance(node, ast.FunctionDef) or not node.args.args:
        return wording(code)
    this = node.args.args[0].arg
    wanted = None if needed is None else set(needed)
    kept = []
    for line in reversed(body(node)):
        attribute = _attribute_set(line, this)
        if wanted is not None and attribute and attribute not in wanted:
            continue
        kept.append(_without_outputs(line))
        if wanted is not None and not _may_read_anything(line, this):
            wanted |= {part.attr for part in ast.walk(line) if isinstance(part, ast.Attribute)}
        else:
            wanted = None
    return repr(syntax([node.args, kept]))


def _attribute_set(line: ast.stmt, this: str) -> str | None:
    """The name in a line ``self.name = ...`` that does nothing else to the object."""
    match line:
        case ast.Assign([target]) | ast.AnnAssign(target):
            is_plain = not _may_read_anything(line, this)
            if is_plain and isinstance(target, ast.Attribute) and _is_name(target.value, this):
                return target.attr
    return None


def _may_read_anything(line: ast.stmt, this: str) -> bool:
    parts = list(ast.walk(line))
    members = [p for p in parts if isinstance(p, ast.Attribute) and _is_name(p.value, this)]
    is_handed_on = sum(_is_name(part, this) for part in parts) > len(members)
    calls_method = any(isinstance(part, ast.Call) and part.func in members for part in parts)
    return is_handed_on or calls_method or any(_is_name(part, "super") for part in parts)


def _without_outputs(line: ast.stmt) -> ast.stmt:
    line = deepcopy(line)
    match line:
        case ast.Expr(ast.Call(ast.Attribute(attr="__init__")) as call):
            call.keywords = [keyword for keyword in call.keywords if keyword.arg != "outputs"]
    return line


def _is_name(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Name) and node.id == name
