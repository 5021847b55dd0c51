"""Estimates of a reduced root's error, and bounds on it."""
