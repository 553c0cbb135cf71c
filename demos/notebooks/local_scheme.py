# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How the local scheme works
#
# The scheme of Dai, Shen and Zhou (2008) solves an eigenproblem once, with linear elements (P1). What
# that misses varies quickly, so it can be found locally: by boundary-value problems with quadratic
# elements (P2) on subdomains.
#
# The example is $-(x^2u_x)_x - (y^2u_y)_y = \lambda u$ on $(1,3)\times(1,2)$, whose modes are known.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fem_eig
from fem_eig.methods import algorithm_a, algorithm_b, algorithm_c

domain = fem_eig.box([[1, 3], [1, 2]], cells=[24, 12])
problem = fem_eig.Problem(domain, diffusion=[["x^2", 0], [0, "y^2"]])

x, y = np.meshgrid(np.linspace(1, 3, 241), np.linspace(1, 2, 121))
a, b = np.log(3), np.log(2)
exact_value = 0.5 + (np.pi / a) ** 2 + (np.pi / b) ** 2
exact_mode = 2 * np.sin(np.pi * np.log(x) / a) * np.sin(np.pi * np.log(y) / b) / np.sqrt(a * b * x * y)


def show_errors(results):
    """Draws the error in each first mode's gradient, by differences, on one scale."""
    size = (4.6 * len(results), 2.6)
    figure, panels = plt.subplots(1, len(results), figsize=size, layout="constrained", squeeze=False)
    for axes, (title, spectrum) in zip(panels[0], results.items()):
        mode = spectrum.evaluate(np.column_stack([x.ravel(), y.ravel()]))[0].reshape(x.shape)
        slope = np.hypot(*np.gradient(mode - exact_mode, y[:, 0], x[0]))
        filled = axes.pcolormesh(x, y, slope.clip(1e-3), norm="log", vmin=1e-3, vmax=1, cmap="magma_r")
        axes.set(title=title, aspect="equal", xlabel="x", ylabel="y")
    figure.colorbar(filled, ax=panels, label="error in the gradient", extend="both")
    plt.show()


# %% [markdown]
# ## Algorithm A: one region
#
# One correction in $x < 2$ improves the mode there. The rest is left as it was.

# %%
coarse = fem_eig.solve(problem, count=1, degree=1, method="direct")
show_errors({"P1": coarse, "A, in x < 2": algorithm_a(problem, "x < 2")})

# %% [markdown]
# ## Algorithm B: overlapping regions
#
# Do that on every subdomain at once, each enlarged by some layers of cells, and keep each correction on
# its own subdomain. The pieces do not quite meet, so the result has no Rayleigh quotient.

# %%
quarters = ["x < 2 and y < 1.5", "x >= 2 and y < 1.5", "x < 2 and y >= 1.5", "x >= 2 and y >= 1.5"]
show_errors({f"B, overlap {n}": algorithm_b(problem, quarters, overlap=n) for n in (1, 3)})

# %% [markdown]
# ## Algorithm C: join the pieces
#
# Correct on disjoint subdomains, then solve once more on a strip along their interfaces. The result is
# continuous, and its Rayleigh quotient is a better eigenvalue.

# %%
joined = algorithm_c(problem, quarters)
joined.plot("subdomains")

# %%
direct = fem_eig.solve(problem, count=1, degree=2, method="direct")
show_errors({"C": joined, "P2, solved directly": direct})
for name, spectrum in {"P1": coarse, "C": joined, "P2": direct}.items():
    print(f"{name:3} eigenvalue error {spectrum.values[0] - exact_value:.2e}")

# %% [markdown]
# ## Sweeps
#
# `solve` repeats the correction; `sweeps=1` is algorithm C. Given a number of subdomains, it cuts the
# mesh with a graph partitioner. That number is free of the number of ranks.

# %%
result = fem_eig.solve(problem, count=1, degree=2, subdomains=8)
result.plot("subdomains")

# %% [markdown]
# Left to itself it stops once the error is within 1.1 times that of P2, without solving the P2
# eigenproblem. `history` has a row for each level.

# %%
for step in result.history:
    error = step["values"][0] - exact_value
    print(f"P{step['degree']}: {step['dofs']:5} dofs, {step['sweeps']} sweeps, error {error:.2e}")

# %%
swept = [coarse] + [fem_eig.solve(problem, count=1, degree=2, subdomains=8, sweeps=n) for n in range(1, 5)]
_, axes = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
axes.semilogy([spectrum.values[0] - exact_value for spectrum in swept], "o-", label="8 subdomains")
axes.axhline(direct.values[0] - exact_value, color="0.4", linestyle="--", label="P2, solved directly")
axes.set(xlabel="sweeps (0 is P1)", ylabel="eigenvalue error", xticks=range(len(swept)))
axes.legend()
plt.show()
