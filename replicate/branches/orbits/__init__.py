"""Periodic orbits: their equations, their multipliers, and their branches."""
