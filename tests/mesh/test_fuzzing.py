import random

import pytest

from benchmarks.fuzz_meshes import FILES, attempt, mutated, seeds
from replicate import InputError
from replicate.mesh import read_mesh


@pytest.mark.parametrize("parser", FILES)
def test_a_mutated_file_gives_a_mesh_or_an_input_error(parser, tmp_path):
    chance, samples, read = random.Random(0), seeds(parser), []
    for _ in range(250):
        data = chance.choice(samples)
        for _ in range(chance.randint(1, 2)):
            data = mutated(data, chance)
        read.append(attempt(parser, data, tmp_path))
    assert 10 < sum(read) < len(read) - 10


MANY = 3000
GROUPS = f"""$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n0 0 0 0\n$EndNodes
$Entities\n0 1 0 0\n1 0 0 0 1 1 0 {MANY} {" ".join(map(str, range(MANY)))} 0\n$EndEntities
$Elements\n1 {MANY} 1 1\n1 1 1 {MANY} {"1 1 2 " * MANY}\n$EndElements"""
GRID = """<Grid><Topology Type="Triangle">
<DataItem Dimensions="999999 3" Format="HDF">a.h5:/a</DataItem></Topology></Grid>"""
ENTITIES = "".join(f'<!ENTITY e{k + 1} "' + f"&e{k};" * 10 + '">' for k in range(12))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GROUPS, "members of groups are over the limit"),
        (f"<Xdmf>{GRID * 100}</Xdmf>", "numbers in all are over the limit"),
        (f'<!DOCTYPE a [<!ENTITY e0 "ha">{ENTITIES}]><Xdmf>&e12;</Xdmf>', "amplification"),
        (f'<!DOCTYPE a [<!ENTITY e0 "ha">{ENTITIES}]><dolfin a="&e12;"/>', "amplification"),
        (f"<Xdmf>{'<Grid>' * MANY}{'</Grid>' * MANY}</Xdmf>", "no triangles"),
    ],
    ids=["groups", "grids", "xdmf entities", "dolfin entities", "nesting"],
)
def test_a_small_file_that_would_take_all_memory_is_refused(tmp_path, text, cause):
    (tmp_path / "mesh").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_mesh(tmp_path / "mesh")
