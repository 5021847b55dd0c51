from dataclasses import replace

import numpy as np
import pytest

from replicate.errors import InputError
from replicate.mesh import boundary_group, read_mesh, tag_boundaries
from replicate.mesh.names import role_of
from replicate.mesh.triangles import Mesh
from tests.meshes import quadrilaterals, write_gmsh

LEFT, RIGHT, BOTTOM, TOP = [0, 3], [1, 2], [0, 1], [2, 3]
ROLES = {"inlet": [LEFT], "outlet": [RIGHT], "wall": [BOTTOM, TOP]}
TAGS = {"1": [LEFT], "2": [RIGHT], "3": [BOTTOM], "4": [TOP]}


def square(groups):
    points = np.array([(0.0, 0), (1, 0), (1, 1), (0, 1)])
    boundaries = {name: np.array(pairs) for name, pairs in groups.items()}
    return Mesh(points, np.array([(0, 1, 2), (0, 2, 3)]), boundaries)


def roles(mesh):
    return {name: pairs.tolist() for name, pairs in mesh.boundaries.items()}


def test_roles_come_from_names_in_any_letter_case():
    mesh = square(TAGS | {"INLET": [LEFT], "Outlet": [RIGHT], "wall": [TOP], "Walls": [BOTTOM]})
    assert roles(tag_boundaries(mesh)) == ROLES


def test_roles_come_from_tags_and_names_that_may_repeat():
    mesh = square(TAGS | {"Lid": [TOP]})
    assert roles(tag_boundaries(mesh, ["1"], ["2"], ["lid", "3", "4"])) == ROLES


def test_given_groups_replace_the_named_ones():
    turned = tag_boundaries(square(ROLES), inlet=["outlet"], outlet=["inlet"])
    assert roles(turned) == ROLES | {"inlet": [RIGHT], "outlet": [LEFT]}


def test_a_domain_may_have_no_wall():
    mesh = tag_boundaries(square(TAGS), ["1"], ["2", "3", "4"])
    assert mesh.boundaries["wall"].shape == (0, 2)


@pytest.mark.parametrize(
    ("groups", "given", "message"),
    [
        ({}, (), "no inlet.*--inlet.*no boundary groups"),
        (TAGS, (["1"],), "no outlet.*--outlet.*1, 2, 3, 4"),
        (TAGS, (["9"],), "no boundary group '9'.*1, 2, 3, 4"),
        (TAGS, (["1"], ["2"], ["3"]), r"of 4 have no role: 1 in all, one at \(0.5, 1\).*--wall"),
        (TAGS, (["1"], ["2"], ["2", "3", "4"]), r"both outlet and wall: 1 in all, one at \(1, 0.5"),
        (ROLES | {"wall": [TOP]}, (), r"untagged: 1 in all, one at \(0.5, 0\).*--wall.*inlet, "),
    ],
)
def test_boundaries_without_exactly_one_role_are_explained(groups, given, message):
    with pytest.raises(InputError, match=message):
        tag_boundaries(square(groups), *given)


def test_letter_case_counts_only_between_groups_that_differ_in_it():
    mesh = square({"Side": [TOP], "side": [BOTTOM], "Lid": [TOP]})
    assert boundary_group(mesh, "LID").tolist() == [TOP]
    assert boundary_group(mesh, "side").tolist() == [BOTTOM]


def test_an_unknown_group_lists_tags_with_their_names():
    with pytest.raises(InputError, match="1, 2, 3, 4 = lid"):
        boundary_group(square(TAGS | {"lid": [TOP]}), "cylinder")


@pytest.mark.parametrize(
    ("role", "names"),
    [
        ("inlet", ["INFLOW", "in", "In2", "velocity-inlet", "Inlet_top", "InFlow", "in flow"]),
        ("outlet", ["outflow", "Out", "exit", "pressureOutlet", "OUTLETS"]),
        ("wall", ["noslip", "NoSlip", "no-slip", "non_slip", "fixedWalls", "wall_in", "cylinder"]),
        ("slip", ["Symmetry", "symmetryPlane", "slip", "slipWall", "free slip", "FreeSlip"]),
        ("moving", ["lid", "movingWall"]),
        (None, ["inlet wall", "inner", "outer", "cut-out", "interface", "top", "7", "entrée"]),
    ],
)
def test_the_usual_names_state_a_role_in_any_spelling(role, names):
    assert {name: role_of(name) for name in names} == dict.fromkeys(names, role)


def test_a_line_is_found_in_single_precision_but_not_in_a_thin_layer():
    top = float(np.float32(0.41))
    points = np.array([(0, 0), (1, 0), (1, 1e-7), (1, top), (0, top)])
    mesh = Mesh(points, np.array([(0, 1, 2), (0, 2, 3), (0, 3, 4)]))
    assert boundary_group(mesh, " Y = 4.1e-1").tolist() == [[3, 4]]
    assert boundary_group(mesh, "y=0").tolist() == [[0, 1]]


def test_rest_takes_what_no_name_or_option_has_and_a_group_of_that_name_wins():
    assert roles(tag_boundaries(square({"inflow": [LEFT]}), outlet=["x=1"], wall=["rest"])) == ROLES
    with pytest.raises(InputError, match="untagged: 1 in all"):
        tag_boundaries(square({"inlet": [LEFT], "outlet": [RIGHT], "rest": [TOP]}), wall=["rest"])
    with pytest.raises(InputError, match="both outlet and wall"):
        tag_boundaries(square(TAGS), ["1"], ["rest"], ["rest"])


def test_random_walls_inside_become_boundaries_or_are_refused(tmp_path):
    """Crossing, branching and closed ones, and those that end on the boundary."""
    grid = read_mesh(write_gmsh(quadrilaterals(range(6), range(5)), tmp_path / "a.msh"))
    random, opened = np.random.default_rng(0), 0
    for _ in range(60):
        starts = random.integers(len(grid.points), size=4)
        near = np.isin(grid.edges, starts).any(axis=1) & (random.random(len(grid.edges)) < 0.8)
        walls = grid.edges[near & ~grid.on_boundary]
        try:
            mesh = tag_boundaries(
                replace(grid, interior={"wall": walls}), ["x=0"], ["x=5"], ["rest"]
            )
        except InputError as error:
            assert "one edge long" in str(error) or "seal off" in str(error)  # noqa: PT017
            continue
        opened += 1
        groups = np.vstack(list(mesh.boundaries.values()))
        assert sorted(mesh.edge_index(groups)) == np.flatnonzero(mesh.on_boundary).tolist()
        assert np.bincount(mesh.boundary_edges[:, 0]).max() == 1, "no two sides share a vertex"
        inner, cut, outer = (
            {tuple(middle) for middle in m.points[pairs].mean(axis=1)}
            for m, pairs in [(mesh, mesh.edges[~mesh.on_boundary]), (grid, walls), (mesh, groups)]
        )
        assert not inner & cut
        assert outer <= cut | {tuple(m) for m in grid.points[grid.boundary_edges].mean(axis=1)}
    assert opened > 20
