# DOLFINx 0.10 from conda-forge, with all that the tests need. `make test-conda` creates it.
name: sparsectl
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.10
  - petsc=*=real*
  - slepc4py
  - mpich
  - scipy
  - threadpoolctl
  - tqdm
  - meshio
  - h5py
  - matplotlib-base
  - netcdf4
  - pandas
  - pytest
  - pytest-timeout
  - pip
