"""Stored solutions in the formats that other programs read."""
