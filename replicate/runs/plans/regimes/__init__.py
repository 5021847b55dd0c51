"""The map of regimes in a plane of two parameters."""
