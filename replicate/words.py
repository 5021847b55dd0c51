"""Counts in messages."""


def counted(count: int, noun: str) -> str:
    """Such as "1 branch" or "3 branches", for a noun with a regular plural."""
    ending = "es" if noun.endswith(("s", "ch", "sh", "x")) else "s"
    return f"{count} {noun}{ending * (count != 1)}"
