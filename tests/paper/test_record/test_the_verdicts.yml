Adaptive greedy finds mu* from four points: reproduced
At N = 12, POD and the vanilla greedy have the smaller mean error: differs
Below mu* only the asymmetric flows are stable: reproduced
Bifurcation point mu*: reproduced
'Channel: tau ≤ 1 everywhere': differs
Deflated greedy meets its tolerance: differs
Deflated greedy's error on all branches, at the paper's N = 25: reproduced
Deflated greedy's error on all branches, when it stops: reproduced
Deflated greedy's fourth pick, and its snapshots: reproduced
It samples more often where branches coexist: reproduced
Its beta_N matches the full-order beta: reproduced
POD at N = 25 misses both asymmetric branches: reproduced
POD's projection error on the symmetric branch: reproduced
Solutions below and above mu*: reproduced
Step and channel have comparable Sobolev constants: reproduced
'Step: tau ≤ 1 everywhere': differs
The linear estimator lies above the error: reproduced
The same, with Refinement's test exactly as printed: differs
Their first three picks are the same: reproduced
Vanilla greedy meets its tolerance: reproduced
Vanilla greedy misses both asymmetric branches: reproduced
Vanilla greedy's fourth pick, and its snapshots: reproduced
