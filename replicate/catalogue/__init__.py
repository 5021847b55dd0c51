"""The built-in problems, and loading any problem by name."""
