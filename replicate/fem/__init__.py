"""The two finite-element engines, and problems from weak forms."""

from replicate.fem.engines import TaylorHood, taylor_hood
from replicate.fem.installed import choose_engine, import_dolfin

__all__ = ["TaylorHood", "choose_engine", "import_dolfin", "taylor_hood"]
