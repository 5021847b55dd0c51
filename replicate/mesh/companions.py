"""The files that belong to a mesh, found beside it by their names."""

from collections.abc import Sequence
from pathlib import Path

from replicate.errors import InputError

_WORDS = ("facets", "facet", "facet_region", "boundaries", "boundary", "lines", "mf")
_OTHER_WORDS = ("mt", "ft", "facet_tags", "facet_markers", "facet_mesh", "line_mesh", "line")
"""Tried only if none of the first is found."""


def xdmf_facets(path: Path) -> Path | None:
    """The facet file of an XDMF mesh, under a name that tutorials and scripts give it."""
    name = _stem(path)
    endings = path.name.removeprefix(name), ".xdmf", ".xdmf.gz"
    for words in (_WORDS, _OTHER_WORDS):
        stems = [f"{name}_{word}" for word in words] + [f"facet_{name}"]
        if name.casefold() == "mesh":
            stems += words
        for ending in endings:
            found = only_companion(path.parent, [other + ending for other in stems])
            if found:
                return found
    return None


def dolfin_regions(path: Path, kind: str) -> Path | None:
    """The file of `facet` or `physical` tags that dolfin-convert writes."""
    name = f"{_stem(path)}_{kind}_region.xml"
    return only_companion(path.parent, [name, f"{name}.gz"])


def only_companion(folder: Path, names: Sequence[str]) -> Path | None:
    """The one file that exists among those that could belong to a mesh, in any letter case."""
    found = [folder / name for name in dict.fromkeys(names) if (folder / name).is_file()]
    if not found and folder.is_dir():
        folded = {name.casefold() for name in names}
        found = sorted(p for p in folder.iterdir() if p.name.casefold() in folded and p.is_file())
    if len(found) > 1:
        listed = " and ".join(path.name for path in found)
        raise InputError(
            f"{listed} could each belong to it. Keep only one beside it, or give --facets FILE."
        )
    return found[0] if found else None


def _stem(path: Path) -> str:
    """A file's name without its suffix, and without `.gz`."""
    return path.with_suffix("").stem if path.suffix.lower() == ".gz" else path.stem
