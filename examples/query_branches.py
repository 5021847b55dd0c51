"""Read the Coanda problem's branches from the shipped record, and estimate mu* from them.

python examples/query_branches.py
"""

import numpy as np

import replicate

store = replicate.open_store(shipped=True)

for name in ("upper", "symmetric", "lower"):
    branch = store.branch("coanda", name)
    print(f"{name}: {branch.sizes['mu']} points, vy = {branch.vy.sel(mu=0.5):+.3f} at mu = 0.5")

# Next to a pitchfork the square of the amplitude is a smooth function that vanishes at mu*.
near = store.branch("coanda", "upper", mu=(0.93, 0.96))
print(f"mu* = {np.polynomial.Polynomial.fit(near.vy**2, near.mu, 2)(0.0):.4f}")

flow = store.solution("coanda", 0.5, "upper")
print(f"largest speed: {np.linalg.norm(flow.velocity, axis=1).max():.2f}")
