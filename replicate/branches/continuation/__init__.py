"""Following solutions as the parameter changes, and the special points on the way."""
