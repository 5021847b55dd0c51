"""Meshes as people make them. Those in flows/ are the duct [0, 2] x [0, 1] unless a test says not.

Poiseuille flow of peak 1 has an inlet pressure of 16 mu there.
"""

import json
import shutil

import numpy as np
import pytest

from replicate import InputError, load_problem
from replicate.catalogue.domains import CHANNEL
from replicate.catalogue.inflow import inflows
from replicate.catalogue.observables import Probe
from replicate.cli.app import main
from replicate.mesh import read_mesh
from replicate.mesh.triangles import Mesh
from tests.meshes import FLOWS, quadrilaterals, solved, with_lines, write_gmsh

ENGINES = ["skfem", pytest.param("fenics", marks=pytest.mark.fenics)]
NUMBERS = {"inlet": ["1"], "outlet": ["2"], "wall": ["3"]}
POSITIONS = {"inlet": ["x=0"], "outlet": ["x=2"], "wall": ["rest"]}


def flow(name, **options):
    return load_problem("flow", mesh=FLOWS / name, **options)


def outputs(problem, mu=0.5):
    return problem.outputs(solved(problem, mu).u, mu)


def edited(tmp_path, name, old, new):
    text = (FLOWS / name).read_text()
    assert old in text
    (tmp_path / name).write_text(text.replace(old, new))
    return tmp_path / name


@pytest.mark.parametrize(
    ("name", "options", "pressure", "remark"),
    [
        ("quads.msh", {}, 16, "cut into four triangles each (30 in all)"),
        ("order4.msh", {}, 16, "only the corners are used"),
        ("mixed22.msh", {}, 16, "lines of 4 = section inside the fluid are not used"),
        ("mixed22.msh", {}, 16, "tagged points are not used: 8 = origin"),
        ("mixed41_order3_binary.msh", {}, 16, "6 = solid is left out"),
        ("inflow.msh", {}, 16, "inlet (1 = inflow), outlet (2 = outflow), wall (3 = noslip)"),
        ("two_inlets.msh", {"inlet": ["in1", "in2"]}, 16, "carry one parabola together"),
        ("half.msh", {}, 4, "slip (5 = symmetry)"),
        ("duct.msh", {"slip": ["y=0"]}, 4, "wall and slip (3 = wall)"),
        ("mt/mesh.xdmf", NUMBERS, 16, "tags are those of mt.xdmf"),
        ("saveall22.msh", POSITIONS, 16, '"save all" drops them'),
    ],
)
def test_poiseuille_flow_is_exact_and_a_remark_tells_how_the_mesh_was_read(
    name, options, pressure, remark
):
    problem = flow(name, **options)
    assert outputs(problem) == {"p_inlet": pytest.approx(pressure * 0.5)}
    assert remark in " ".join(problem.remarks)


@pytest.mark.parametrize("name", ["duct.msh", "version_2.200000.msh"])
def test_a_plain_mesh_needs_no_option_and_gets_no_remark(name):
    problem = flow(name)
    assert (outputs(problem), problem.remarks) == ({"p_inlet": pytest.approx(8)}, ())


@pytest.mark.parametrize(
    ("name", "options", "definition", "same"),
    [
        ("duct.msh", {}, "c87eb4e5418c498b", True),
        ("two_inlets.msh", {"inlet": ["in1", "in2"]}, "365e5f3238735c60", True),
        ("half.msh", {"wall": ["wall", "symmetry"]}, "c87eb4e5418c498b", True),
        ("baffle.msh", {}, "089aa8a0c4ee6cf0", False),
        ("solid.msh", {}, "8979d6aaddbffdc4", False),
    ],
)
def test_the_first_releases_runs_are_found_unless_it_misread_the_mesh(
    name, options, definition, same
):
    assert flow(name, **options).definition.startswith(definition) == same


@pytest.mark.parametrize("engine", ENGINES)
def test_no_fluid_passes_a_baffle_and_the_pressure_jumps_across_it(engine):
    """The duct is 4 long, and the plate reaches from (1, 0.2) to (1, 0.8)."""
    probes = {"before": (1 - 1e-6, 0.5), "on": (1, 0.45), "after": (1 + 1e-6, 0.5)}
    problem = flow("baffle.msh", engine=engine, probes=probes)
    u = solved(problem, 1.0).u
    found = problem.outputs(u, 1.0)
    assert (found["on_vx"], found["on_vy"]) == pytest.approx((0, 0), abs=1e-12)
    assert found["before_p"] - found["after_p"] > 32, "the drop along the whole empty duct"
    assert "probe on lies on a plate" in " ".join(problem.remarks)
    assert "probe before" not in " ".join(problem.remarks)
    v, _ = problem.split(u)
    outlet = problem.mesh.directed("outlet")
    assert inflows(problem.mesh, v.reshape(-1, 2), outlet).sum() == pytest.approx(-2 / 3)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_plate_along_the_whole_duct_makes_two_ducts_and_takes_their_shear(tmp_path, engine):
    grid = with_lines(quadrilaterals([0, 1, 2], [0, 0.5, 1, 2, 3]), plate=[[(0, 1), (2, 1)]])
    path = write_gmsh(grid, tmp_path / "a.msh")
    probes = {"below": (0.5, 0.999), "above": (0.5, 1.001)}
    options = POSITIONS | {"wall": ["plate", "rest"], "probes": probes, "engine": engine}
    found = outputs(load_problem("flow", mesh=path, **options))
    assert (found["below_p"], found["above_p"]) == pytest.approx((8 * 0.5 * 1.5, 2 * 0.5 * 1.5))


def test_the_force_on_a_plate_is_that_on_both_its_sides(tmp_path):
    """The force on a plate across a symmetric duct is twice that in the half duct."""
    xs, ys = np.linspace(0, 2, 9), np.linspace(-1, 1, 9)
    drags = []
    for rows, slip in ((ys, []), (ys[4:], ["y=0"])):
        grid = with_lines(quadrilaterals(xs, rows), plate=[[(1, -0.5), (1, 0.5)]])
        options = POSITIONS | {"wall": ["plate", "rest"], "slip": slip, "forces": ["plate"]}
        path = write_gmsh(grid, tmp_path / "a.msh")
        drags.append(outputs(load_problem("flow", mesh=path, **options))["plate_fx"])
    assert drags[0] == pytest.approx(2 * drags[1])
    assert drags[0] > 1


@pytest.mark.parametrize("region", ["solid", "SOLID_1", "steel"])
def test_the_fluid_flows_around_a_region_whose_outline_is_a_wall(tmp_path, region):
    """The domain is Schäfer and Turek's, with the cylinder meshed too."""
    problem = flow(edited(tmp_path, "solid.msh", '"solid"', f'"{region}"'))
    assert problem.definition == flow("solid.msh").definition
    assert "left out of the fluid" in " ".join(problem.remarks)
    with pytest.raises(InputError, match="outside the mesh"):
        Probe("p", 0.2, 0.2).locate(problem.mesh)
    assert problem.mesh.areas.sum() == pytest.approx(2.2 * 0.41 - np.pi * 0.05**2, abs=1e-3)


def test_a_solid_that_is_meshed_on_top_of_the_fluid_is_refused(tmp_path):
    path = edited(tmp_path, "mixed22.msh", " 1.5 0\n", " 0.3 0\n")
    with pytest.raises(InputError, match=r"overlap|twisted|hangs"):
        read_mesh(path)


def test_a_wall_that_is_not_embedded_in_the_surface_is_remarked_on(tmp_path):
    grid = quadrilaterals([0, 1, 2], [0, 1])
    points = np.vstack([grid.points, [(0.3, 0.2), (0.3, 0.8)]])
    mesh = Mesh(points, grid.triangles, {"wall": np.array([[0, 2], [6, 7]])})
    remarks = read_mesh(write_gmsh(mesh, tmp_path / "a.msh")).remarks
    assert "Lines of 1 = wall are not used where they are no sides of cells" in " ".join(remarks)


@pytest.mark.parametrize(
    ("plate", "cause"),
    [([(1, 1), (1, 2)], "one edge long"), ([(1, 0), (1, 3)], r"seal off the part at \(0\.")],
)
def test_walls_inside_that_leave_no_flow_to_compute_are_refused(tmp_path, plate, cause):
    grid = with_lines(quadrilaterals([0, 1, 2], [0, 1, 2, 3]), wall=[plate])
    with pytest.raises(InputError, match=cause):
        load_problem("flow", mesh=write_gmsh(grid, tmp_path / "a.msh"), **POSITIONS)


def test_splitting_quadrilaterals_keeps_a_mirror_symmetry(tmp_path):
    """With an odd number of rows, so that cells lie on the axis, and with two that are darts."""
    grid = quadrilaterals([0, 1, 2, 3], [-3, -1.5, -0.5, 0.5, 1.5, 3])
    grid.points[[7, 10]] = [(0.25, -2.75), (0.25, 2.75)]
    mesh = read_mesh(write_gmsh(grid, tmp_path / "a.msh"))
    assert len(mesh.triangles) == 13 * 4 + 2 * 2
    mirrored = Mesh(mesh.points * [1, -1], mesh.triangles).canonical()
    np.testing.assert_array_equal(mirrored.points, mesh.points)
    np.testing.assert_array_equal(mirrored.triangles, mesh.triangles)


def test_mixed_cells_give_one_mesh_in_every_format_and_order(tmp_path):
    fluid = [edited(tmp_path, "mixed22.msh", '"solid"', '"more"'), FLOWS / "mixed.xdmf"]
    assert len({read_mesh(path).with_boundaries({}).digest for path in fluid}) == 1
    assert flow("mixed22.msh").definition == flow("mixed41_order3_binary.msh").definition


def test_save_all_is_named_as_the_cause_of_the_missing_groups():
    with pytest.raises(InputError, match=r'"save all" drops.*--inlet x=0 .*--wall rest') as caught:
        flow("saveall22.msh")
    assert "add" not in str(caught.value)


def test_a_facet_file_is_found_in_any_letter_case_or_given(tmp_path):
    expected = flow("duct.msh").definition
    for path in (FLOWS / "mt").iterdir():
        shutil.copy(path, tmp_path / path.name.upper())
    assert flow(tmp_path / "MESH.XDMF", **NUMBERS).definition == expected
    (tmp_path / "tags").mkdir()
    (tmp_path / "MT.H5").rename(tmp_path / "tags" / "mt.h5")
    facets = (tmp_path / "MT.XDMF").rename(tmp_path / "tags" / "any.xdmf")
    with pytest.raises(InputError, match="--facets FILE"):
        flow(tmp_path / "MESH.XDMF", **NUMBERS)
    assert flow(tmp_path / "MESH.XDMF", facets=facets, **NUMBERS).definition == expected


def test_the_papers_channel_says_which_groups_it_does_not_use(tmp_path):
    mesh = CHANNEL.mesh(6, 2, 4)
    assert load_problem("coanda", mesh=write_gmsh(mesh, tmp_path / "a.msh")).remarks == ()
    mesh = with_lines(mesh, plate=[[(10, 2.5), (10, 5)]], symmetry=[[(10, 0), (50, 0)]])
    (remark,) = load_problem("coanda", mesh=write_gmsh(mesh, tmp_path / "a.msh")).remarks
    assert "not used: 5 = symmetry, 4 = plate." in remark


@pytest.mark.parametrize(
    ("name", "options", "pressure"),
    [
        ("half.msh", "--slip 5", 2),
        ("saveall22.msh", "--moving x=0=1,0 --outlet X=2.0 --slip rest --probe a=0,0.5", 0),
        ("mt/mesh.xdmf", "--inlet 1 --outlet 2 --wall 3 --facets mt/mt.xdmf", 8),
    ],
)
def test_the_command_line_takes_the_same_options(capsys, monkeypatch, name, options, pressure):
    monkeypatch.chdir(FLOWS)
    line = f"solve flow --mesh {name} --mu 0.5 --range 0.4 0.6 --effort 0.1 --json {options}"
    assert main([*line.split(), "--workers=1"]) == 0
    # So coarse a mesh has distant roots too, which the search may come upon.
    found = [[*row["outputs"].values()][-1] for row in json.loads(capsys.readouterr().out)]
    assert pytest.approx(pressure, abs=1e-9) in found


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--moving lid", "TAG=VX,VY"),
        ("--moving lid=1,0,0", "TAG=VX,VY"),
        ("--moving lid=nan,0", "two finite numbers"),
        ("--moving lid=1,0 --moving lid=2,0", "two different values"),
        ("--moving lid=1,0 --moving y=1=1,0", "both moving and moving"),
        ("--moving lid=0,0", "Nothing drives the flow"),
        ("--moving lid=1,-0.01", "net flow of 0.009"),
        ("--moving lid=1,0 --moving rest=1,0", "names no edge"),
        ("--moving y=2=1,0", "reaches from y=0 to y=1"),
        ("--inlet lid", "no outlet"),
        ("--peak 0", "--peak must be a positive"),
        ("--facets duct.msh", "holds its own boundary tags"),
        ("", "--moving TAG=VX,VY"),
    ],
)
def test_options_that_pose_no_flow_are_refused(capsys, monkeypatch, options, cause):
    monkeypatch.chdir(FLOWS)
    assert main(f"solve flow --mesh cavity.msh --mu 1 {options}".split()) == 2
    assert cause in " ".join(capsys.readouterr().err.split())
