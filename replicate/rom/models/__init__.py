"""The Galerkin equations of a basis: how they are built, and their roots."""
