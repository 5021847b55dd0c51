"""Which engines can run here, and importing legacy FEniCS."""

from __future__ import annotations

import logging
import os
from importlib.util import find_spec
from types import ModuleType

import numpy as np

from replicate.errors import InputError

HOW_TO_INSTALL = "Use environments/fenics.yml with conda, or run scripts/install-fenics"


def choose_engine(name: str) -> str:
    """Resolve `auto`, and check that the engine can run here, without importing it."""
    if name not in ("auto", "fenics", "skfem"):
        raise InputError(f"There is no engine {name!r}. Choose auto, fenics or skfem.")
    obstacle = _obstacle_to_fenics()
    if name == "fenics" and obstacle:
        raise InputError(f"{obstacle} {HOW_TO_INSTALL}, or use --engine skfem.")
    return "skfem" if name == "skfem" or obstacle else "fenics"


def import_dolfin() -> ModuleType:
    """dolfin, or an error that says why it cannot be used."""
    choose_engine("fenics")
    # Without a daemon MPI starts faster, and does not hand its identity on to worker processes.
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    import dolfin

    dolfin.set_log_level(dolfin.LogLevel.WARNING)
    for chatty in ("FFC", "UFL", "UFL_LEGACY"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
    module: ModuleType = dolfin
    return module


def _obstacle_to_fenics() -> str:
    if find_spec("dolfin") is None:
        return "FEniCS (dolfin 2019) is not installed."
    if int(np.__version__.split(".")[0]) >= 2:
        return f"FEniCS may give wrong results under NumPy {np.__version__}: it needs numpy<2."
    return ""
