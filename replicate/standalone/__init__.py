"""A reduced model as plain data: asking it, saving it and loading it."""
