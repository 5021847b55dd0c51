"""Vortex shedding in Schäfer and Turek's case 2D-2: python examples/cylinder_wake.py"""

from pathlib import Path

import replicate

MESH = Path(__file__).with_name("cylinder.msh")
DIAMETER, SPEED = 0.1, 1.0  # The mean speed of the inflow. Its peak is 1.5 times that.


def viscosity(reynolds):
    return SPEED * DIAMETER / reynolds


def main(mesh=MESH, reynolds=100.0):
    walls = ["wall", "cylinder"]
    flow = replicate.load_problem("flow", mesh=mesh, peak=1.5, wall=walls, forces=["cylinder"])
    study = replicate.Study(flow, interval=(viscosity(reynolds), viscosity(40)), effort=0)

    (hopf,) = study.diagram("wake-diagram.png", output="cylinder_fy", orbits=True)
    print(f"{hopf.criticality} Hopf point at Re = {SPEED * DIAMETER / hopf.mu:.2f}")
    study.plot(hopf.mu, "wake-mode.png", mode=0, fields={"vertical velocity": upward})

    (shedding,) = study.orbits(viscosity(reynolds))
    print(f"Strouhal number = {DIAMETER / (SPEED * shedding.period):.4f}")
    print(f"growing disturbances = {shedding.unstable}")


def upward(fields):
    return fields["velocity"][:, 1]


if __name__ == "__main__":
    main()
