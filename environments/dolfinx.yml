# Today's FEniCS with this package, for a UFLProblem in DOLFINx. See docs/install.md.
name: replicate-dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.14
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - pip
  - pip: # These paths are relative to this file.
      - --constraint ../requirements/run.txt
      - ..
