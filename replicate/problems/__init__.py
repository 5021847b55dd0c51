"""The problem interface, meshes, Navier-Stokes flows and scalar examples."""
