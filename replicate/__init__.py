"""Deflated and adaptive greedy reduced models for bifurcating PDEs."""
