"""Problems by name: the built-in ones, and `path/to/file.py:name`."""

from __future__ import annotations

import linecache
import os
import sys
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from replicate.catalogue import channels
from replicate.catalogue.any_flow import any_flow
from replicate.catalogue.domains import CHANNEL, STEP
from replicate.catalogue.width import VariableWidth
from replicate.errors import InputError, ReplicateError
from replicate.fem import choose_engine
from replicate.mesh import read_mesh
from replicate.mesh.source import wide_encoding
from replicate.mesh.triangles import Mesh
from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import digest
from replicate.problem.validation import is_built_in

CHANNELS: dict[str, Callable[[Mesh | None, str], Problem]] = {
    "coanda": channels.coanda,
    "coanda-width": VariableWidth,
    "step": channels.step,
    "channel": channels.rescaled_channel,
}
SCALARS = {"bratu": "Bratu", "chafee-infante": "ChafeeInfante"}


def load_problem(
    name: str, *, mesh: str | os.PathLike[str] | None = None, engine: str = "auto", **options: Any
) -> Problem:
    """Load a built-in problem, or one from a file.

    Parameters
    ----------
    name
        That of a built-in problem, or ``path/to/file.py:name`` for an instance, a class or a
        function that returns a problem.
    mesh
        A mesh file, for ``flow`` and the channels.
    engine
        ``auto``, ``fenics`` or ``skfem``: what assembles a built-in flow.
    **options
        For ``flow``: ``peak``, ``inlet``, ``outlet``, ``wall``, ``slip``, ``moving``, ``facets``,
        ``probes`` and ``forces``. See docs/meshes.md.

    Returns
    -------
    Problem
    """
    choose_engine(engine)
    if name == "flow":
        return any_flow(mesh, engine, **options)
    if options:
        raise InputError(f"Only the problem `flow` takes the option {next(iter(options))}.")
    if name in CHANNELS:
        return CHANNELS[name](read_mesh(Path(mesh)) if mesh else None, engine)
    if name not in SCALARS and ".py:" not in name.lower():
        known = ", ".join([*CHANNELS, *SCALARS, "flow"])
        raise InputError(f"There is no problem {name!r}. Choose {known}, or path/to/file.py:name.")
    if mesh:
        raise InputError(f"{name} takes no mesh file. Only {', '.join(CHANNELS)} and flow do.")
    if name in SCALARS:
        from replicate.catalogue import scalar

        problem: Problem = getattr(scalar, SCALARS[name])()
        return problem
    file, _, attribute = name.rpartition(":")
    path = Path(file).expanduser().absolute()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from error
    return from_source(source, str(path), attribute)


def coarser_flow(problem: Problem) -> Problem:
    """A built-in channel on a coarse mesh of its domain, for ``--coarser auto``."""
    if not (is_built_in(problem) and problem.name in CHANNELS):
        raise InputError(
            f"Only {', '.join(CHANNELS)} can make a coarser mesh of their own. For {problem.name}, "
            "give the problem on a coarser mesh, as in --coarser FILE.py:NAME."
        )
    domain = STEP if problem.name == "step" else CHANNEL
    return CHANNELS[problem.name](domain.mesh(*channels.COARSE_CELLS), problem.engine)


def from_source(source: bytes, file: str, name: str) -> Problem:
    """Run a user's file. A worker is sent the same text, so it needs no copy of the file."""
    module = ModuleType(f"user_problem_{digest(source.hex())[:12]}")
    module.__file__ = file
    sys.modules[module.__name__] = module
    folder = str(Path(file).parent)
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(_readable(source, file), file, "exec", dont_inherit=True), vars(module))
        if name not in vars(module):
            raise InputError(f"{file} defines nothing called {name!r}.")
        found = vars(module)[name]
        problem = found() if callable(found) and not isinstance(found, Problem) else found
    except ReplicateError:
        raise
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error
    if not isinstance(problem, Problem):
        raise InputError(f"{name} in {file} is no replicate.Problem, and does not return one.")
    problem.name = name
    problem.recipe = partial(from_source, source, file, name)
    return problem


def _readable(source: bytes, file: str) -> bytes | str:
    """Python reads no UTF-16, so it is decoded here, also for those who look up the source."""
    linecache.cache.pop(file, None)
    encoding = wide_encoding(source)
    if not encoding:
        return source
    text = source.decode(encoding).removeprefix("\ufeff").replace("\r\n", "\n")
    linecache.cache[file] = len(text), None, [f"{line}\n" for line in text.split("\n")], file
    return text
