# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A first tour
#
# `fem_eig` finds eigenvalues and modes of $-\nabla\cdot(A\nabla u) + Vu = \lambda\rho u$. Give it a
# domain and a tolerance, and it chooses the mesh and the degree.
#
# ## A drum shaped like an L
#
# The table has only the digits that the error estimate supports. A solve that takes more than two
# seconds shows a progress bar; the first one also compiles its forms.

# %%
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fem_eig

corners = [[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]]
drum = fem_eig.solve(fem_eig.Problem(fem_eig.polygon(corners)), count=6, tol=1e-6)
drum

# %%
drum.plot()

# %% [markdown]
# The third mode is $\sin\pi x\,\sin\pi y$, so its eigenvalue is $2\pi^2$. Values are NumPy arrays, and
# so are modes evaluated at points: one row a mode, with NaN outside the domain.

# %%
print(f"relative error of the third value: {drum.values[2] / (2 * np.pi**2) - 1:.1e}")
drum.evaluate([[0.5, 0.5], [-0.5, 0.5], [0.5, -0.5]])[2]

# %% [markdown]
# The first mode is singular at the inner corner. The solver chose a high degree, and small cells there.

# %%
drum.plot("mesh")

# %%
drum.plot("convergence")

# %% [markdown]
# ## Coefficients
#
# Coefficients are numbers or expressions. The harmonic oscillator in the plane has the levels
# 1, 2, 2, 3, 3, 3.

# %%
oscillator = fem_eig.Problem(fem_eig.box([[-7, 7], [-7, 7]]), diffusion=0.5, potential="r^2/2")
fem_eig.solve(oscillator, count=6, tol=1e-5)

# %% [markdown]
# ## Several ranks
#
# A kernel is one process. For more, start `mpirun` on the command or on a script, save the result as
# `.femeig`, and load that: it has the values, the mesh and the modes, whatever the number of ranks.
# `box3d` is from the gallery; a problem file can stand in its place.

# %%
# The launcher must belong to the kernel's MPI, and a kernel's environment is not always on PATH.
beside_python = Path(sys.executable).with_name("mpirun")
mpirun = [beside_python if beside_python.exists() else "mpirun", "-n", "2", sys.executable, "-m", "fem_eig"]

with tempfile.TemporaryDirectory() as folder:
    saved = Path(folder, "box.femeig")
    options = ["--count", "3", "--degree", "2", "--cells", "8", "--quiet", "--output", saved]
    subprocess.run([*mpirun, "solve", "box3d", *options], check=True, stdout=subprocess.DEVNULL)
    box = fem_eig.load(saved)
box

# %%
box.plot()
