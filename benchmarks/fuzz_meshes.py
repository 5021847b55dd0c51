"""Fuzz one mesh parser with atheris, which must be installed: `pip install atheris`.

    python benchmarks/fuzz_meshes.py gmsh|xdmf|dolfin FOLDER [SECONDS]

Every input must give a sound mesh or an `InputError`, with no warning, within the caps on time
and memory. FOLDER keeps the corpus, and any input that fails. The tests run `attempt` on seeded
mutations, without atheris.
"""

import random
import re
import resource
import shutil
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

SAMPLES = Path(__file__).parents[1] / "tests" / "mesh"
FILES = {
    "gmsh": ("mesh.msh",),
    "xdmf": ("mesh.xdmf", "mesh_facets.xdmf"),
    "dolfin": ("mesh.xml", "mesh_facet_region.xml"),
}
NEXT_FILE = b"\n==== facets ====\n"
"""In an input, what parts the mesh from its facet file."""
MOST_BYTES, MOST_SECONDS, MOST_MEGABYTES = 2**14, 30, 2048
"""For one input."""
_EXTREMES = b"0 1 2 3 4 -1 0.5 1e-320 1e-170 1e99 1e308 nan inf 999999 2147483648".split()
_EXTREMES += [b"", b"%d" % (2**63 - 1), b"%d" % -(2**63), b"%d" % 2**64]


def seeds(parser: str) -> list[bytes]:
    """The tests' small meshes, alone and with their facet files."""
    pairs = {
        "gmsh": [],
        "xdmf": [("meshes/dolfin.xdmf", "meshes/dolfin_facets.xdmf")],
        "dolfin": [
            ("meshes/dolfin.xml", f"meshes/dolfin_{name}.xml")
            for name in ("facet_region", "by_edge")
        ],
    }
    singles = sorted(SAMPLES.rglob(f"*{Path(FILES[parser][0]).suffix}"))
    inputs = [path.read_bytes() for path in singles]
    inputs += [NEXT_FILE.join((SAMPLES / n).read_bytes() for n in pair) for pair in pairs[parser]]
    return [data for data in inputs if len(data) <= MOST_BYTES]


def mutated(data: bytes, chance: random.Random) -> bytes:
    """One word or line changed, which leaves more of a text file readable than one byte does."""
    pattern = chance.choice([rb"-?\d[\d.e-]*", rb"-?\d[\d.e-]*", rb"[A-Za-z_]+", rb"<[^<]*|.+\n"])
    if not (words := list(re.finditer(pattern, data))):
        return data
    word, other = chance.choice(words), chance.choice(words)[0]
    new = chance.choice([other, other, chance.choice(_EXTREMES), word[0] + other])
    return data[: word.start()] + new + data[word.end() :]


def attempt(parser: str, data: bytes, folder: Path) -> bool:
    """Whether an input is read. Anything but a sound mesh or an `InputError` raises."""
    from replicate.errors import InputError
    from replicate.mesh import read_mesh

    for name in FILES[parser]:
        (folder / name).unlink(missing_ok=True)
    for name, part in zip(FILES[parser], data.split(NEXT_FILE), strict=False):
        (folder / name).write_bytes(part)
    with warnings.catch_warnings(action="error"), suppress(InputError):
        mesh = read_mesh(folder / FILES[parser][0])
        assert mesh.areas.min() > 0
        assert mesh.digest
        for groups, outside in ((mesh.boundaries, True), (mesh.interior, False)):
            for pairs in groups.values():
                assert mesh.has_edges(pairs).all()
                assert (mesh.on_boundary[mesh.edge_index(pairs)] == outside).all()
        return True
    return False


def main(parser: str, folder: Path, seconds: int) -> None:
    import atheris

    with atheris.instrument_imports(include=["replicate"]):
        from replicate.mesh import hdf5, xdmf

    corpus, scratch = folder / f"{parser}-corpus", folder / f"{parser}-scratch"
    for path in (corpus, scratch):
        path.mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(seeds(parser)):
        (corpus / f"seed-{number}").write_bytes(data)
    for path in SAMPLES.rglob("*.h5"):
        shutil.copy(path, scratch)

    def read_here(places: list[tuple[str, str]], limit: int) -> list[Any]:
        """A child process for each input would leave time for few."""
        if any(Path(file).parent != scratch for file, _ in places):
            raise ValueError("it lies outside the scratch folder")
        try:
            return [hdf5.dataset(file, name, limit) for file, name in places]
        except Exception as error:
            raise ValueError(error) from error

    def mutator(data: bytes, size: int, seed: int) -> bytes:
        chance = random.Random(seed)
        return mutated(data, chance)[:size] if chance.random() < 0.6 else atheris.Mutate(data, size)

    xdmf.read_datasets = read_here
    resource.setrlimit(resource.RLIMIT_AS, (2 * MOST_MEGABYTES << 20,) * 2)
    options = {
        "max_total_time": seconds,
        "max_len": MOST_BYTES,
        "timeout": MOST_SECONDS,
        "rss_limit_mb": MOST_MEGABYTES,
        "artifact_prefix": f"{folder}/{parser}-",
        "print_final_stats": 1,
    }
    arguments = [sys.argv[0], str(corpus), *(f"-{name}={value}" for name, value in options.items())]
    atheris.Setup(arguments, lambda data: attempt(parser, data, scratch), custom_mutator=mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4) or sys.argv[1] not in FILES:
        sys.exit(__doc__)
    main(sys.argv[1], Path(sys.argv[2]).resolve(), int(sys.argv[3]) if sys.argv[3:] else 1200)
