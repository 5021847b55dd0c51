"""What the name of a group says about it, in any spelling."""

import re

_ROLES = {
    "inlet": {"inlet", "inflow", "in", "entry", "entrance", "intake"},
    "outlet": {"outlet", "outflow", "out", "exit"},
    "wall": {"wall", "noslip", "nonslip", "obstacle", "cylinder", "airfoil", "aerofoil"},
    "slip": {"slip", "freeslip", "symmetry", "symmetric", "symm", "sym"},
    "moving": {"moving", "lid", "sliding", "rotating", "driven"},
}
_SOLID = {"solid", "obstacle"}


def role_of(name: str) -> str | None:
    """The role that a boundary's name states: `inlet` for "Inflow_2", none for "inlet wall"."""
    words = _words(name)
    if len(words) > 1:
        # "wall_in" and "cut-out" speak of no flow.
        words -= {"in", "out"}
    roles = {role for role, usual in _ROLES.items() if words & usual}
    if roles & {"slip", "moving"}:
        roles.discard("wall")
    return roles.pop() if len(roles) == 1 else None


def is_solid(name: str) -> bool:
    """Whether a region's name says that no fluid enters it."""
    words = _words(name)
    return bool(words & _SOLID) and not words & {"fluid", "non", "no", "not"}


def _words(name: str) -> set[str]:
    """In lower case and in the singular, whatever parts them: "fixedWalls_2" has two."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    known = set[str]().union(_SOLID, *_ROLES.values())
    for spelling in (name, parted):
        text = " ".join(re.findall(r"[^\W\d_]+", spelling.casefold()))
        text = re.sub(r"\b(non?|in|out) (?=slip|flow|let)", r"\1", text)
        words = {word.removesuffix("s") for word in text.split()}
        if words <= known:
            break
    return words
