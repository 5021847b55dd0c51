"""A proof for every mu along a reduced model's branches, derived in docs/argument.md."""
