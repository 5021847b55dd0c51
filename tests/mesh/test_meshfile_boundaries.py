import numpy as np
import pytest

from replicate.errors import InputError
from replicate.mesh import boundary_group, tag_boundaries
from replicate.mesh.triangles import Mesh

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
