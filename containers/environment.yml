# conda env create -f containers/environment.yml && conda activate fem-eig && pip install --no-deps .
name: fem-eig
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - c-compiler
  - python-gmsh>=4.13
  - h5py>=3.10
  - matplotlib-base>=3.8
  - meshio>=5.3
  - numpy>=2
  - psutil>=5.9
  - scipy>=1.13
  - threadpoolctl>=3.2
  - tqdm>=4.66
  - ipywidgets
  - jupyterlab
  - jupytext
  - pip
