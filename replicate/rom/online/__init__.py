"""Every root of a finished model at a new point, without the mesh."""
