"""One HTML page with a slider over a reduced model."""
