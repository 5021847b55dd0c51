"""Answering from a stored model. Nothing here writes to the store."""
