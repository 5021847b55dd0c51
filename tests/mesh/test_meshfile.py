"""Reading meshes. The files in meshes/ are one mesh of [0, 2] x [0, 1], saved by Gmsh and dolfin.

Its curves are tagged 1 (Inlet, x = 0), 2 (Outlet, x = 2) and 3 (Walls). The Gmsh files also have
the bottom in an unnamed group 7, a tagged interior line, a tagged point, and a clockwise right
half that is in two groups.
"""

import gzip
import re
import shutil
import sys
from pathlib import Path
from types import ModuleType

import meshio
import numpy as np
import pytest

from replicate.errors import InputError
from replicate.mesh import read_mesh, source, tag_boundaries
from replicate.mesh.triangles import Mesh
from tests.meshes import cylinder_mesh, write_gmsh

FILES = Path(__file__).parent / "meshes"
GMSH = sorted(path.name for path in FILES.glob("*.msh"))
TEXT = ["gmsh22_text.msh", "gmsh41_text.msh", "dolfin.xml", "dolfin.xdmf"]
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FILES, tmp_path / "mes maillages é")


@pytest.fixture(scope="module")
def sample():
    return read_mesh(FILES / "gmsh22_text.msh")


def assert_is_sample(path):
    mesh, expected = (read_mesh(file) for file in (path, FILES / "gmsh22_text.msh"))
    roles = ["1"], ["2"], ["3"]
    assert tag_boundaries(mesh, *roles).digest == tag_boundaries(expected, *roles).digest


def refusal(path):
    with pytest.raises(InputError) as caught:
        read_mesh(path)
    prefix, _, cause = str(caught.value).partition(": ")
    assert prefix == str(path)
    assert "\n" not in cause
    return cause


def edited(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))
    return path


def write_xdmf(path, points, cells, tags=None):
    data = {"tags": tags} if tags else {}
    # meshio imports h5py even for plain XML, and that import fails once dolfin is loaded.
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "h5py", ModuleType("h5py"))
        meshio.xdmf.write(path, meshio.Mesh(points, cells, cell_data=data), data_format="XML")
    return path


def tagged_lines(mesh):
    groups = [mesh.boundaries[tag] for tag in "123"]
    return np.vstack(groups), np.repeat([1, 2, 3], [len(pairs) for pairs in groups])


@pytest.mark.parametrize("name", [*GMSH, "dolfin.xml", "dolfin.xdmf"])
def test_every_format_gives_the_same_mesh(name):
    assert_is_sample(FILES / name)


@pytest.mark.parametrize("name", GMSH)
def test_gmsh_groups_hold_their_boundary_edges_under_tag_and_name(name):
    mesh = read_mesh(FILES / name)
    x, y = ({tag: mesh.points[pairs, k] for tag, pairs in mesh.boundaries.items()} for k in (0, 1))
    assert list(mesh.boundaries) == ["1", "2", "3", "7", "Inlet", "Outlet", "Walls"]
    assert x["1"].tolist() == x["Inlet"].tolist() == [[0, 0]] * 2
    assert x["2"].tolist() == x["Outlet"].tolist() == [[2, 2]] * 2
    assert sorted(y["Walls"].tolist()) == [[0, 0]] * 4 + [[1, 1]] * 4
    assert y["7"].tolist() == [[0, 0]] * 4
    assert mesh.areas.sum() == pytest.approx(2, abs=1e-14)


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
        lambda text: gzip.compress(text.encode()),
    ],
    ids=["windows", "cr", "utf-16", "no mark", "utf-32", "blanks", "gzip"],
)
def test_encodings_and_line_ends_change_nothing(folder, name, resave):
    for path in {folder / name, *folder.glob("*facet*")}:
        path.write_bytes(resave(path.read_text()))
    assert_is_sample(folder / name)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_keep_their_accents(tmp_path, encoding):
    text = (FILES / "gmsh41_text.msh").read_text().replace("Inlet", "entrée d'air")
    (tmp_path / "a.msh").write_text(text, encoding=encoding)
    assert "entrée d'air" in read_mesh(tmp_path / "a.msh").boundaries


def test_numbering_orientation_repeats_and_unused_nodes_change_nothing(tmp_path, sample):
    number = np.random.default_rng(0).permutation(3 * len(sample.points))[: len(sample.points)]
    points = np.full((3 * len(number), 2), np.nan)
    points[number] = sample.points
    triangles = number[np.vstack([sample.triangles[::-1, ::-1], sample.triangles[:5]])]
    groups = {tag: number[sample.boundaries[tag]][:, ::-1] for tag in "123"}
    assert_is_sample(write_gmsh(Mesh(points, triangles, groups), tmp_path / "a.msh"))


def test_gaps_in_the_numbering_change_nothing(folder):
    path = folder / "gmsh22_text.msh"
    text = path.read_text().replace("\n21 1.28", "\n9000000000 1.28")
    path.write_text(re.sub(r"(?m)(?<=\d )21$", "9000000000", text))
    assert_is_sample(path)


def test_binary_and_sixteen_digit_text_coordinates_agree(tmp_path):
    exact = [(0, 0), (1, 0), (0.1 + 0.2, 1)]
    mesh = read_mesh(write_gmsh(Mesh(np.array(exact), np.array([[0, 1, 2]])), tmp_path / "a.msh"))
    assert mesh.points[1, 0] == 0.3 != exact[2][0]


def test_the_cylinder_mesh_survives_a_round_trip(tmp_path):
    mesh = cylinder_mesh()
    read = read_mesh(write_gmsh(mesh, tmp_path / "a.msh"))
    named = {name: read.boundaries[name] for name in mesh.boundaries}
    assert read.with_boundaries(named).digest == mesh.digest
    assert mesh.areas.sum() == pytest.approx(2.2 * 0.41 - 48 * 0.05**2 * np.sin(np.pi / 48))


def test_xdmf_lines_may_share_a_grid_with_the_triangles(tmp_path, sample):
    lines, tags = tagged_lines(sample)
    cells = [("vertex", [[0]]), ("line", lines), ("triangle", sample.triangles)]
    all_tags = [[9], tags, np.ones(len(sample.triangles), dtype=int)]
    raised = np.column_stack([sample.points, np.full(len(sample.points), 4.0)])
    assert_is_sample(write_xdmf(tmp_path / "a.xdmf", raised, cells, all_tags))


def test_xdmf_lines_may_be_a_second_grid_on_the_same_nodes(folder):
    grid = re.search("<Grid.*</Grid>", (folder / "dolfin_facets.xdmf").read_text(), re.S)[0]
    grid = re.sub("<Geometry.*</Geometry>", '<xi:include xpointer="Geometry"/>', grid, flags=re.S)
    (folder / "dolfin_facets.xdmf").unlink()
    assert_is_sample(edited(folder / "dolfin.xdmf", "</Domain>", grid + "</Domain>"))


def test_an_xdmf_facet_file_may_number_its_nodes_differently(tmp_path, sample):
    lines, tags = tagged_lines(sample)
    cells = [("line", len(sample.points) - 1 - lines)]
    write_xdmf(tmp_path / "mf.xdmf", sample.points[::-1], cells, [tags])
    path = write_xdmf(tmp_path / "mesh.xdmf", sample.points, [("triangle", sample.triangles)])
    assert_is_sample(path)
    write_xdmf(tmp_path / "mf.xdmf", sample.points[::-1] + 0.01, cells, [tags])
    assert "mf.xdmf: its lines do not lie on the mesh" in refusal(path)


def test_two_candidate_facet_files_are_not_guessed_between(folder):
    shutil.copy(folder / "dolfin_facets.xdmf", folder / "dolfin_boundaries.xdmf")
    assert "dolfin_facets.xdmf and dolfin_boundaries.xdmf" in refusal(folder / "dolfin.xdmf")


def test_hdf5_is_read_where_h5py_cannot_be_imported(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert_is_sample(FILES / "hdf5.xdmf")


def test_damaged_and_missing_hdf5_files_are_named(folder):
    data = folder / "hdf5.h5"
    data.write_bytes(data.read_bytes()[:1000])
    assert "hdf5.h5 cannot be read" in refusal(folder / "hdf5.xdmf")
    data.unlink()
    assert "hdf5.h5 is missing" in refusal(folder / "hdf5.xdmf")


def test_a_gzipped_dolfin_mesh_finds_its_facet_file(folder):
    (folder / "dolfin.xml.gz").write_bytes(gzip.compress((folder / "dolfin.xml").read_bytes()))
    assert_is_sample(folder / "dolfin.xml.gz")


def test_a_dolfin_facet_file_is_found_in_any_letter_case_or_given(folder, sample):
    facets = (folder / "dolfin_facet_region.xml").rename(folder / "DOLFIN_facet_region.XML")
    assert_is_sample((folder / "dolfin.xml").rename(folder / "Dolfin.XML"))
    mesh = read_mesh(folder / "Dolfin.XML", facets.rename(folder / "tags.xml"))
    assert tag_boundaries(mesh, ["1"], ["2"], ["3"]).digest == tag_boundaries(sample).digest
    for wrong, cause in [("Dolfin.XML", "no tags of facets"), ("dolfin.xdmf", "must be dolfin")]:
        with pytest.raises(InputError, match=cause):
            read_mesh(folder / "Dolfin.XML", folder / wrong)


@pytest.mark.parametrize("unmarked", ["0", "18446744073709551615"])
def test_the_value_of_unmarked_edges_makes_no_plates(folder, sample, unmarked):
    path = folder / "dolfin_facet_region.xml"
    path.write_text(re.sub(r'value="[03]"', f'value="{unmarked}"', path.read_text()))
    mesh = tag_boundaries(read_mesh(folder / "dolfin.xml"), ["1"], ["2"], [unmarked])
    assert mesh.digest == tag_boundaries(sample).digest


def test_dolfin_sides_are_numbered_after_sorting_each_cell(folder):
    path = folder / "dolfin.xml"
    path.write_text(re.sub(r'v0=("\d+") v1=("\d+")', r"v0=\2 v1=\1", path.read_text()))
    assert_is_sample(path)


def test_dolfin_facets_may_be_listed_by_edge_number(folder):
    shutil.copy(folder / "dolfin_by_edge.xml", folder / "dolfin_facet_region.xml")
    assert_is_sample(folder / "dolfin.xml")


def test_dolfin_tag_zero_is_a_group_of_boundary_edges(folder, sample):
    path = folder / "dolfin_facet_region.xml"
    path.write_text(path.read_text().replace('value="2"', 'value="0"'))
    mesh = tag_boundaries(read_mesh(folder / "dolfin.xml"), ["1"], ["0"], ["3"])
    assert mesh.digest == tag_boundaries(sample).digest


@pytest.mark.parametrize(
    ("points", "triangles", "cause"),
    [
        ([*SQUARE, (2, 0)], [(0, 1, 2), (0, 1, 4)], "triangle at (1, 0) is degenerate"),
        (SQUARE, [(0, 1, 2), (0, 3, 3)], "degenerate"),
        (SQUARE, [(0, 1, 2), (0, 1, 3)], "overlap near (0.5, 0)"),
        ([*SQUARE, (0, 2)], [(0, 1, 2), (0, 2, 3), (0, 2, 4)], "overlap near (0.5, 0.5)"),
        ([*SQUARE, (2, 0.5), (2, 0.7)], [(0, 1, 2), (3, 4, 5)], "overlap"),
        ([*SQUARE, (1, 1 + 1e-13)], [(0, 1, 2), (0, 4, 3)], "duplicate nodes at (1, 1)"),
        ([*SQUARE, (0.5, 0.5)], [(0, 1, 2), (0, 4, 3), (4, 2, 3)], "(0.5, 0.5) hangs"),
        ([*SQUARE, (-1, 0)], [(0, 1, 2), (0, 3, 4)], "2 disconnected pieces"),
        ([(0, 0), (1, 0), (np.nan, 1)], [(0, 1, 2)], "not finite"),
        ([(0, 0), (1, 0), (0, np.inf)], [(0, 1, 2)], "not finite"),
        (SQUARE, [(0, 1, 7)], "node 8, which is not listed"),
        (SQUARE, [], "add a Physical Surface"),
    ],
)
def test_triangles_that_tile_no_domain_are_refused(tmp_path, points, triangles, cause):
    mesh = Mesh(np.array(points), np.array(triangles), {"wall": np.array([[0, 1]])})
    assert cause in refusal(write_gmsh(mesh, tmp_path / "a.msh"))


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("gmsh22_text.msh", "\n20 2 2", "\n20 34 2", "elements of type 34"),
        ("gmsh22_text.msh", "\n20 2 2", "\n20 4 2", "3D cells"),
        ("gmsh22_text.msh", "\n5 1 1 0", "\n5 1 1 0.5", "not planar"),
        ("gmsh22_text.msh", "\n5 1 1 0", "\n4 1 1 0", "same number"),
        ("gmsh22_text.msh", "\n8 1.5", "\n8 1,5", "has a decimal comma"),
        ("gmsh22_text.msh", "$Nodes", "$Nodes\n0\n$EndNodes\n$Nodes", "$Nodes twice"),
        ("gmsh22_text.msh", "$Elements\n61", "$Elements\n60", "more than it declares"),
        ("gmsh22_text.msh", "$Elements\n61", "$Elements\n62", "less than it declares"),
        ("gmsh22_text.msh", "$Elements\n61", "$Elements\n1000001", "limit of 1,000,000"),
        ("gmsh22_text.msh", "$Nodes\n21", "$Nodes\n99999999999", "limit of 4,000,000"),
        ("gmsh22_text.msh", '"Inlet"', '"2"', "another group's tag"),
        ("gmsh41_text.msh", "$Nodes\n15 21", "$Nodes\n15 99999999999", "over the limit"),
        ("gmsh41_text.msh", "4.1 0 8", "4 0 8", "version 4.0"),
        ("dolfin.xml", '"triangle"', '"tetrahedron"', "3D cells"),
        ("dolfin.xml", '"triangle"', '"quadrilateral"', "quadrilaterals"),
        ("dolfin.xml", 'size="28"', 'size="99999999999"', "over the limit"),
        ("dolfin.xml", 'size="28"', 'size="29"', "not as many as it declares"),
        ("dolfin.xml", '<triangle index="27"', '<triangle index="28"', "not those of the mesh"),
        ("dolfin.xdmf", '"Triangle"', '"Tetrahedron"', "3D cells"),
        ("dolfin.xdmf", '"Triangle"', '"Quadrilateral"', "is twisted"),
        ("dolfin.xdmf", 'Elements="28"', 'Elements="1000001"', "over the limit"),
        ("dolfin.xdmf", '"21 2"', '"99999999999 2"', "over the limit"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(folder, name, old, new, cause):
    assert cause in refusal(edited(folder / name, old, new))


@pytest.mark.parametrize("name", [*GMSH, "dolfin.xml", "dolfin.xdmf"])
def test_a_truncated_file_is_refused_wherever_it_ends(folder, name, capfd):
    data = (FILES / name).read_bytes()
    for length in range(80, len(data) - 2, 97):
        (folder / name).write_bytes(data[:length])
        assert "truncated" in refusal(folder / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", [*GMSH, "dolfin.xml", "dolfin.xdmf"])
@pytest.mark.filterwarnings("error")
def test_a_changed_byte_gives_a_mesh_or_an_input_error(folder, name):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(40):
        data = bytearray((FILES / name).read_bytes())
        data[rng.integers(len(data))] = rng.choice(list(b"019-e \n\xff"))
        (folder / name).write_bytes(data)
        try:
            assert read_mesh(folder / name).areas.min() > 0
        except InputError:
            refused += 1
    assert refused > 0


def test_files_that_hold_no_mesh_are_refused(folder):
    (folder / "empty.msh").touch()
    assert "empty" in refusal(folder / "empty.msh")
    assert "No such file" in refusal(folder / "absent.msh")
    assert "cannot be read" in refusal(folder)
    assert "known format" in refusal(folder / "hdf5.h5")
    assert "not its facet file" in refusal(folder / "dolfin_facet_region.xml")
    assert "not its facet file" in refusal(folder / "dolfin_facets.xdmf")


def test_the_size_limit_holds_before_and_after_unpacking(tmp_path, monkeypatch):
    with (tmp_path / "huge.msh").open("wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    assert "limit of 256 MB" in refusal(tmp_path / "huge.msh")
    monkeypatch.setattr(source, "MAX_BYTES", 2**20)
    (tmp_path / "huge.xml.gz").write_bytes(gzip.compress(b" " * 2**21))
    assert "limit of 1 MB" in refusal(tmp_path / "huge.xml.gz")
