"""Expressions that are traced from plain NumPy code, and what can be read off them."""
