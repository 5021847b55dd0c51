"""Bounds that are derived from the expressions of a weak form; see docs/argument.md."""
