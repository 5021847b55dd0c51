"""Each example of the gallery, against values that do not come from this package."""

import re
import runpy
from functools import partial

import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import splu, spsolve
from skfem.helpers import dot

import replicate
from replicate.store.exports.orbits import states_in_time
from tests.meshes import cylinder_mesh, write_gmsh
from tests.test_examples import EXAMPLES

GALLERY = [
    "plate",
    "beam",
    "liquid_bridge",
    "condensate",
    "rayleigh_benard",
    "flow_control",
    "channel_design",
    "ignition",
    "cylinder_wake",
]


@pytest.fixture(autouse=True)
def _draw_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern + r"([-+]?[\d.]+(?:e[-+]\d+)?)", text)]


def check_report(text, folder, certified):
    """Every example has two pictures, certified roots, and a model within its tolerance."""
    assert len(list(folder.glob("*.png"))) == 2
    assert text.count("certified within") == certified
    assert numbers("relative error = ", text)[0] < 1e-3


@pytest.mark.parametrize("name", GALLERY)
def test_an_example_uses_only_the_public_api(name):
    source = (EXAMPLES / f"{name}.py").read_text()
    assert "from replicate" not in source
    assert set(re.findall(r"replicate\.(\w+)", source)) <= set(replicate.__all__)


def test_the_plate_buckles_at_the_exact_loads(capsys, tmp_path):
    def exact(bulges, length):
        return (np.pi * length / bulges) ** 2 * (bulges**2 / length**2 + 1) ** 2

    example("plate")["main"](cells=5)
    text = capsys.readouterr().out
    for name, length in [("√2", 2**0.5), ("1.35", 1.35)]:
        flat = re.search(rf"length {name}: pitchfork of (\S+)", text)[1]
        loads = numbers(f"length {name}: pitchfork of {flat} at load = ", text)
        assert loads == pytest.approx([exact(1, length), exact(2, length)], rel=2e-3)
    check_report(text, tmp_path, certified=text.count("sag = "))


def test_the_beam_follows_euler_and_koiter(capsys, tmp_path):
    example("beam")["main"]()
    text = capsys.readouterr().out
    thin, middling, thick = (abs(share - 1) for share in numbers("buckles at ", text))
    assert max(thin, middling) < 0.005 < thick < 0.03
    assert numbers("has the power ", text) == pytest.approx([2 / 3], abs=0.005)
    check_report(text, tmp_path, certified=3)


def test_the_liquid_bridge_breaks_at_plateaus_length(capsys, tmp_path):
    example("liquid_bridge")["main"]()
    text = capsys.readouterr().out
    assert numbers("pitchfork at length = ", text) == pytest.approx([2 * np.pi], rel=1e-5)
    cylinder, *bulging = numbers("force = ", text)
    assert cylinder == 1
    assert bulging[0] == pytest.approx(bulging[1], rel=2e-3)  # Each disc bears the same force.
    check_report(text, tmp_path, certified=3)


def test_the_condensate_has_the_traps_levels_and_two_vortices(capsys, tmp_path):
    with pytest.warns(UserWarning, match="continuum"):
        example("condensate")["main"](cells=12)
    text = capsys.readouterr().out
    assert numbers("at mu = ", text) == pytest.approx([0.2, 0.4], rel=3e-3)
    assert numbers("multiplicity ", text) == [2, 4]  # Each mode has a real and an imaginary part.
    assert sorted(numbers("winding = ", text)) == [-1, 0, 1]
    check_report(text, tmp_path, certified=1)


def test_convection_sets_in_at_the_known_rayleigh_numbers(capsys, tmp_path):
    example("rayleigh_benard")["main"]()
    text = capsys.readouterr().out
    assert numbers("pitchfork at Ra = ", text) == pytest.approx([2585.02, 6742.30], rel=2e-3)
    lifts = sorted(numbers("lift = ", text))
    assert len(set(lifts)) == 5
    assert lifts == pytest.approx([-lift for lift in reversed(lifts)], abs=2e-5)
    check_report(text, tmp_path, certified=5)


class ForcedChannel:
    """The two terms of the cost as functions of the force. It knows nothing of the adjoint."""

    def __init__(self, control, rows, gain):
        self.basis, fixed, values = control["channel"](1, rows)
        self.target = control["uncontrolled"](rows)[0]
        self.gain = gain
        form = partial(control["navier_stokes"], viscosity=control["VISCOSITY"])
        self.flow = replicate.FormProblem(
            lambda y, p, v, q, w: form(y, p, v, q),
            self.basis,
            fixed=fixed,
            values=values,
            parameter_range=(0, 1),
        )
        places = self.flow.dofs(1.0 + np.arange(self.flow.size)) - values
        self.free = np.argsort(places)[-self.flow.size :]  # The dof of each unknown.
        self.mass = skfem.BilinearForm(lambda y, p, v, q, w: dot(y, v)).assemble(self.basis)

    def costs(self, force, start):
        load = (self.mass @ force)[self.free]
        u = start[self.free]
        for _ in range(4):
            u = u - spsolve(self.flow.jacobian(u, 0).tocsc(), self.flow.residual(u, 0) - load)
        miss = self.flow.dofs(u) - self.target
        return np.array([miss @ self.mass @ miss, force @ self.mass @ force / self.gain]) / 2


def test_a_finite_difference_of_the_cost_vanishes_at_each_control(capsys, tmp_path):
    control, rows, gain = example("flow_control"), 12, 4e-6
    study = control["main"](rows, gain)
    text = capsys.readouterr().out
    check_report(text, tmp_path, certified=5)
    assert numbers("cost = ", text) == sorted(numbers("cost = ", text))
    assert numbers("offset = ", text)[0] == pytest.approx(0, abs=1e-4)

    channel = ForcedChannel(control, rows, gain)
    parts = control["channel"](2, rows)[0].split_indices()
    solutions = sorted(study.solve(gain), key=lambda solution: solution.outputs["cost"])
    dofs = np.array([study.problem.dofs(solution.u) for solution in solutions])
    flows = dofs[:, np.sort(np.concatenate(parts[:2]))]
    forces = -gain * control["UNIT"] * dofs[:, np.sort(np.concatenate(parts[2:]))]
    step = 1e-3 * np.random.default_rng(0).uniform(0, 2, forces.shape[1]) * forces[-1]
    changes = [
        channel.costs(force + step, flow) - channel.costs(force - step, flow)
        for flow, force in zip(flows, forces, strict=True)
    ]
    each_term = np.abs(changes).max()
    assert each_term > 1e-4
    assert np.abs(np.sum(changes, axis=1)).max() < 1e-4 * each_term


def test_the_designed_inlet_has_its_full_order_pitchfork_at_the_given_viscosity(capsys, tmp_path):
    example("channel_design")["main"](viscosities=(0.75, 1.15))
    text = capsys.readouterr().out
    (designed,) = numbers("symmetric inlet: width = ", text)
    assert numbers("pitchfork at width = ", text) == pytest.approx([designed], rel=1e-3)
    check_report(text, tmp_path, certified=3)


def test_the_best_reactor_ignites_where_the_full_problem_folds(capsys, tmp_path):
    example("ignition")["main"](cells=4, count=4000, effort=0)
    text = capsys.readouterr().out
    (load,) = numbers("critical load = ", text)
    assert numbers("fold at load = ", text) == pytest.approx([load], rel=1e-5)
    assert 0.7 < numbers("k = ", text)[0] < 1.5
    # The cold branch ends at the upper fold, so the chance is also that of a load beyond it.
    random = np.random.default_rng(1)
    spans = {"eps": (0.2, 0.22), "Bi": (8, 12), "k": (0.9, 1.1)}
    points = {name: random.uniform(*span, 1000) for name, span in spans.items()}
    folds = replicate.load_model(tmp_path / "ignition.nc").critical(points)["load"].max("special")
    chance = ((2.1 - folds) / 0.6).clip(0, 1).mean().item()
    assert numbers("chance of ignition = ", text) == pytest.approx([chance], abs=0.025)


@pytest.mark.long
def test_the_wake_on_a_coarser_mesh_repeats_itself_under_the_midpoint_rule(capsys, tmp_path):
    mesh = write_gmsh(cylinder_mesh(coarsening=1.6), tmp_path / "coarse.msh")
    example("cylinder_wake")["main"](mesh, reynolds=57.0)
    text = capsys.readouterr().out
    assert "supercritical Hopf point" in text
    assert numbers("growing disturbances = ", text) == [0]
    assert len(list(tmp_path.glob("*.png"))) == 2

    flow = replicate.load_problem("flow", mesh=mesh, peak=1.5, wall=["wall", "cylinder"])
    stored = replicate.open_store().orbits(mu=0.1 / 57, arrays=True)[-1]
    assert numbers("Strouhal number = ", text) == [pytest.approx(0.1 / stored.period, abs=1e-4)]
    states = np.array([flow.state(fields) for fields in states_in_time(stored)])
    inertia = 2 * flow.mass / (stored.period / 200)
    lu = splu((inertia + flow.jacobian(states.mean(axis=0), stored.mu)).tocsc())
    u = middle = states[0]
    for _ in range(200):
        for _ in range(4):
            middle = middle - lu.solve(inertia @ (middle - u) + flow.residual(middle, stored.mu))
        u = 2 * middle - u
    velocity = flow.blocks["velocity"]
    assert abs(u - states[0])[velocity].max() < 1e-3 * np.ptp(states, axis=0)[velocity].max()
