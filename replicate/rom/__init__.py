"""Bases, POD, Galerkin models, error estimators and the greedy algorithms."""
