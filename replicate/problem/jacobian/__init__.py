"""The Jacobian of a problem that gives only its residual."""
