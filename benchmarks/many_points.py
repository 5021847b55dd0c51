"""A model in four parameters at scattered points: its training, its speed, and its roots.

    .venv/bin/python benchmarks/many_points.py [--store DIR] [PART ...]

The problem is that of examples/ignition.py. The parts are training, speed, growth and roots.
Times are CPU times on one core. pyMOR has no way to every root, so blocks.py has that comparison.
"""

import argparse
import resource
import runpy
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from run import NEWTON, Study, full_system, newton, np, timed
from scipy.interpolate import CubicSpline
from scipy.linalg import eigvalsh
from scipy.sparse.linalg import splu

from replicate.problem.parameters import slice_through

PROBLEM = runpy.run_path(str(Path(__file__).parents[1] / "examples/ignition.py"))["reactor"]()
MEANS = np.geomspace(0.1, 120, 48)
"""The full-order curve of each slice is followed through these means of the nodal values."""
CLEARANCE = 0.005 * 1.4
"""Nothing is promised within half a percent of the range from a fold."""


def random_points(count):
    random = np.random.default_rng(0)
    return {name: random.uniform(*span, count) for name, span in PROBLEM.parameters.items()}


def newton_step(u, point):
    return splu(PROBLEM.jacobian(u, *point).tocsc()).solve(PROBLEM.residual(u, *point))


def training(study):
    seconds, run = timed(study.reduce)
    facts = {
        key: run.summary[key]
        for key in ("stop", "n", "lines", "validation_points", "validation_error")
    }
    print(f"training: {seconds:.0f} s, {run.factorisations} factorisations, {facts}")


def speed(study):
    """Full-order steps are timed between the parts of the points, so that both meet one machine."""
    point = (1.9, 0.22, 10.0, 1.0)
    u = PROBLEM.guess(*point)
    model = study.model()
    first, _ = timed(partial(model.predict, random_points(1)))
    points = random_points(100_000)
    ours = []
    steps = []
    for part in np.split(np.arange(100_000), 5):
        ours.append(
            timed(partial(model.predict, {n: x[part] for n, x in points.items()}))[0] / len(part)
        )
        steps.append(timed(lambda: [newton_step(u, point) for _ in range(500)])[0] / 500)
    print(
        f"speed: {1e6 * np.mean(ours):.0f} µs a point, or {np.mean(ours) / np.mean(steps):.3f} "
        f"of a full-order Newton step. The first call takes {first:.1f} s more."
    )


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def growth(study):
    model = study.model()
    model.predict(random_points(1))
    few, many = random_points(100_000), random_points(1_000_000)
    before, _ = timed(partial(model.predict, few))
    peak_before = peak_megabytes()
    seconds, table = timed(partial(model.predict, many))
    peak = peak_megabytes()
    after, _ = timed(partial(model.predict, few))
    print(
        f"growth: ten times the points take {2 * seconds / (before + after):.1f} times as long. "
        f"A million raise the peak from {peak_before:.0f} to {peak:.0f} MB, for a result of "
        f"{table.nbytes / 1e6:.0f} MB, and {table['doubtful'].sum():d} are doubtful."
    )


def full_order(load, *others):
    """The solutions at a point and the loads of its slice's folds, with no reduced model."""
    u = np.full(PROBLEM.size, MEANS[0])
    now = 0.0
    curve = []
    for mean in MEANS:
        u = u * mean / u.mean()
        for _ in range(3):
            lu = splu(PROBLEM.jacobian(u, now, *others).tocsc())
            residual = PROBLEM.residual(u, now, *others)
            step = lu.solve(residual)
            by_load = lu.solve(PROBLEM.residual(u, now + 1, *others) - residual)
            change = -step.mean() / by_load.mean()
            u = u - step - change * by_load
            now += change
        curve.append(np.append(u, now))
    states = CubicSpline(np.log(MEANS), curve)
    loads = CubicSpline(np.log(MEANS), np.array(curve)[:, -1])
    system = full_system(slice_through(PROBLEM, (load, *others)))
    guesses = states(loads.solve(load, extrapolate=False))[:, :-1]
    return [newton(system, load, u, NEWTON).u for u in guesses], loads(
        loads.derivative().roots(extrapolate=False)
    )


def roots(study):
    points = random_points(1000)
    table = study.model().predict(points)
    errors = []
    wrong = near = 0
    for k, point in enumerate(zip(*points.values(), strict=True)):
        solutions, folds = full_order(*point)
        if (np.abs(folds - point[0]) < CLEARANCE).any():
            near += 1
            continue
        own = table.isel(point=k).dropna("root")
        unstable = [(eigvalsh(PROBLEM.jacobian(u, *point).toarray()) < 0).sum() for u in solutions]
        if list(own["unstable"].values) != unstable or own["count"] != len(solutions):
            wrong += 1
            continue
        means = [PROBLEM.outputs(u, *point)["mean"] for u in solutions]
        errors += list(np.abs(own["mean"].values / means - 1))
    print(
        f"roots: of 1,000 points {near} lie beside a fold, and {wrong} others differ in number or "
        f"stability. The relative error of {len(errors)} outputs is at most {max(errors):.1e}."
    )


def main():
    parts = {part.__name__: part for part in (training, speed, growth, roots)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--store", type=Path, help="a store to keep the model in")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"There is no part {unknown.pop()!r}.")
    with TemporaryDirectory() as folder:
        study = Study(PROBLEM, arguments.store or folder)
        for name, part in parts.items():
            if name in (arguments.parts or parts):
                part(study)
            else:
                study.reduce()


if __name__ == "__main__":
    main()
