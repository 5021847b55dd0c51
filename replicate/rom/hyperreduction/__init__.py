"""Reduced models of weak forms that are no polynomials, by empirical cubature."""
