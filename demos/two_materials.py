"""A part of two materials, from gmsh to its modes: shear waves in a steel rod with a brass end, in SI."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import fem_eig

GEOMETRY = """
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0.06, 0, 0, 0.02};
Cylinder(2) = {0.06, 0, 0, 0.04, 0, 0, 0.02};
BooleanFragments{ Volume{1}; Delete; }{ Volume{2}; Delete; }
Physical Volume("steel") = {1};
Physical Volume("brass") = {2};
Physical Surface("clamp") = Surface In BoundingBox{-1e-4, -1, -1, 1e-4, 1, 1};
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="two modes to three digits")
parser.add_argument("--output", metavar="FILE", help="such as rod.vtu, for ParaView")
arguments = parser.parse_args()
count, tol = (2, 1e-3) if arguments.small else (6, 1e-5)

with tempfile.TemporaryDirectory() as folder:
    # Only rank 0's file is read.
    Path(folder, "rod.geo").write_text(GEOMETRY)
    problem = fem_eig.Problem(
        fem_eig.read_mesh(Path(folder, "rod.geo")),
        diffusion={"steel": 79e9, "brass": 40e9},
        density={"steel": 7850, "brass": 8500},
        boundary={"clamp": "dirichlet", "default": "neumann"},
    )
    spectrum = fem_eig.solve(problem, count, tol=tol)
if arguments.output:
    spectrum.save(arguments.output)

if problem.domain.comm.rank == 0:
    print(spectrum)
    print("frequencies in Hz:", *(f"{f:.1f}" for f in np.sqrt(spectrum.values) / (2 * np.pi)))
