# The official DOLFINx, and what the package and its demos need. `make` builds .venv from it.
# By hand: `conda env create -f environment.yml`, activate it, and then `pip install .`
name: sepdes-fenicsx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - slepc4py
  - libblas=*=*openblas  # BLIS, which conda may pick, has only slow kernels for recent processors.
  - mpich  # Unlike Open MPI, it runs as root and with more ranks than cores.
  - h5py=*=mpi_mpich*
  - lz4
  - matplotlib-base
  - meshio
  - scipy
  - threadpoolctl
  - tqdm
  - python-gmsh  # for the demos that make their meshes
  - pyvista  # a test reads our frames with it
  - pip
