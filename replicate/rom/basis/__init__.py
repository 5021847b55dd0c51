"""Reduced bases, and the modes that they gain from snapshots."""
