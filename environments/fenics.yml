# Legacy FEniCS and RBniCS with this package, for `--engine fenics` and `crosscheck`.
# See docs/install.md.
name: replicate-fenics
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12 # The last one for NumPy 1.26.
  - fenics-dolfin=2019.1
  - numpy=1.26.4
  - pip
  - pip: # These paths are relative to this file.
      - --requirement ../requirements/fenics.txt
      - --constraint ../requirements/run.txt
      - ..
