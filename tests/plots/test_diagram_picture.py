"""The picture of a bifurcation diagram."""

from dataclasses import replace

import pytest
from matplotlib.figure import Figure

from replicate import InputError, Study
from replicate.plots.diagram import diagram_rows, draw_diagram, plot_diagram, polylines
from replicate.store import Store


@pytest.fixture(scope="module")
def bratu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bratu")
    Study("bratu", folder).diagram()
    store = Store(folder)
    return store, store.runs(kind="diagram")[0]


def lines(rows):
    """The points of each drawn line, by its dashes or else its marker."""
    axes, found = Figure().subplots(), {}
    plot_diagram(axes, rows)
    for line in axes.lines:
        if points := line.get_xydata().tolist():
            look = line.get_marker() if line.get_linestyle() == "None" else line.get_linestyle()
            found.setdefault(look, []).append(points)
    return found


def test_bratus_stable_and_unstable_branches_meet_at_the_marked_fold(bratu):
    drawn = lines(diagram_rows(*bratu))
    (stable,), (unstable,), ((fold,),) = drawn["-"], drawn["--"], drawn["s"]
    assert fold[0] == pytest.approx(3.513830719)
    assert max(stable, key=lambda point: point[1]) == fold
    assert min(unstable, key=lambda point: point[1]) == fold


def test_a_diagram_is_drawn_into_the_given_axes_and_no_others(bratu):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    study = Study("bratu", bratu[0].path)
    for _ in range(2):
        (fold,) = study.diagram(right)
    marked = [line.get_xydata().tolist() for line in right.lines if line.get_marker() == "s"]
    assert marked == [[[fold.mu, fold.outputs["u_mid"]]]] * 2
    assert (right.get_title(), right.get_ylabel()) == ("bratu", "u_mid")
    assert [text.get_text() for text in right.get_legend().texts] == ["stable", "unstable", "fold"]
    assert not left.lines
    assert not figure.legends
    with pytest.raises(InputError, match="must be a file name"):
        study.diagram(figure.subplots(1, 2))


@pytest.mark.parametrize("at_the_points", [0, 1])
def test_the_dashes_change_at_a_special_point_however_its_own_modes_were_counted(at_the_points):
    counts = [0, at_the_points, 1, at_the_points, 0]
    kinds = ["", "pitchfork", "", "hopf", ""]
    rows = [
        {"branch": "only", "mu": mu, "output": 0, "unstable": count, "special": kind}
        for mu, (count, kind) in enumerate(zip(counts, kinds, strict=True))
    ]
    assert lines(rows) == {
        "-": [[[0, 0], [1, 0]], [[3, 0], [4, 0]]],
        "--": [[[1, 0], [2, 0], [3, 0]]],
        "o": [[[1, 0]]],
        "^": [[[3, 0]]],
    }


def test_a_users_names_are_plain_text(bratu, tmp_path):
    store, run = bratu
    name = r"$\nonsense{$"
    run = replace(run, problem=f"{name} problem", summary={"outputs": [f"{name} output"]})
    draw_diagram(store, run, tmp_path / "picture.svg")
    text = (tmp_path / "picture.svg").read_text()
    assert f"{name} problem" in text
    assert f"{name} output" in text


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF")])
def test_the_suffix_chooses_the_format(suffix, start, bratu, tmp_path):
    draw_diagram(*bratu, path := tmp_path / f"picture.{suffix}")
    assert path.read_bytes().startswith(start)


def test_an_unknown_suffix_is_refused(bratu, tmp_path):
    with pytest.raises(InputError, match="no picture format 'gif'"):
        draw_diagram(*bratu, tmp_path / "picture.gif")


def branch(name, *points):
    keys = ("mu", "output", "unstable", "special")
    return [{"branch": name, **dict(zip(keys, point, strict=True))} for point in points]


def test_a_curve_keeps_its_colour_around_folds_and_another_gets_its_own():
    rows = branch("lower", (0, 0, 0, ""), (2, 1, 0, "fold"))
    rows += branch("apart", (0, 5, 0, ""), (2, 5, 0, ""))
    rows += branch("upper", (1, 3, 0, "fold"), (3, 4, 0, ""))
    rows += branch("middle", (1, 3, 0, ""), (1.5, 2, 1, ""), (2, 1, 0, ""))
    plot_diagram(axes := Figure().subplots(), rows)
    lower, apart, upper, middle = (line.get_color() for line in axes.lines[:4])
    assert lower == middle == upper != apart


def test_a_special_point_says_nothing_of_another_branch_at_its_mu():
    rows = branch("one", (0, 0, 0, ""), (1, 0, 0, "hopf"), (2, 0, 2, ""))
    rows += branch("other", (0, 1, 0, ""), (1, 1, None, ""), (2, 1, 0, ""))
    assert lines(rows)[":"] == [[[0, 1], [1, 1], [2, 1]]]


def test_no_stretch_is_called_stable_without_evidence():
    rows = branch("hopfs", (0, 0, 0, "hopf"), (1, 0, 0, "hopf"), (2, 0, 2, "hopf"))
    rows += branch("change", (0, 1, 0, ""), (1, 1, 1, ""))
    drawn = lines(rows)
    assert drawn[":"] == [[[0, 0], [1, 0]], [[0, 1], [1, 1]]]
    assert drawn["--"] == [[[1, 0], [2, 0]]]


def test_a_diagram_without_stability_has_its_fold_and_says_nothing_of_stability(tmp_path):
    study = Study("bratu", tmp_path / "store", effort=0)
    (fold,) = study.diagram(tmp_path / "bare.svg", stability=False)
    assert fold.mu == pytest.approx(3.513830719)
    assert "stab" not in (tmp_path / "bare.svg").read_text("utf-8")
    assert {solve.unstable for solve in study.store.solves()} == {None}
    study.diagram()
    assert {0, 1} <= {solve.unstable for solve in study.store.solves()}


def test_a_branch_that_passes_through_anothers_special_point_keeps_its_stability():
    def row(branch, mu, output, unstable, special=""):
        return {
            "branch": branch,
            "mu": mu,
            "output": output,
            "unstable": unstable,
            "special": special,
        }

    slanted = [row("a", 0, -1, 0), row("a", 1, 0, 0, "transcritical"), row("a", 2, 1, 1)]
    level = [row("b", 0, 0, 1), row("b", 1, 0, 0), row("b", 2, 0, 0)]
    found = [line.stability for line in polylines([*slanted, *level])]
    assert found == ["stable", "unstable", "unstable", "stable"]
