"""Searching on a coarse mesh, and answering on the fine one."""
