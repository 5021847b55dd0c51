"""The search for every branch of a problem in one parameter."""
