# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A parameter sweep
#
# A barrier rises in the middle of a square well, until there are two wells and the levels come in pairs.
# Neighbouring problems have similar modes, so each solve starts from the one before: `start=` reuses its
# mesh, its degree and its modes.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fem_eig

well = fem_eig.box([[-1, 1], [-0.5, 0.5]])


def with_barrier(height):
    return fem_eig.Problem(well, potential=f"{height} * exp(-(x / 0.2)^2)")


heights = np.linspace(20, 200, 7)
spectra = []
for height in heights:
    previous = spectra[-1] if spectra else None
    spectra.append(fem_eig.solve(with_barrier(height), count=4, tol=1e-6, start=previous))
spectra[-1]

# %% [markdown]
# The gap within a pair measures tunnelling through the barrier.

# %%
values = np.array([spectrum.values for spectrum in spectra])
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(heights, values, "o-")
left.set(xlabel="barrier height", ylabel="eigenvalue")
right.semilogy(heights, values[:, 1] - values[:, 0], "o-")
right.set(xlabel="barrier height", ylabel=r"$\lambda_2 - \lambda_1$")
plt.show()

# %%
spectra[-1].plot()

# %% [markdown]
# ## What the start saves
#
# The tolerance is checked anew each time, so the values agree with those of a solve from nothing. The
# steps that lead to a good mesh and degree are what is saved.

# %%
fresh = fem_eig.solve(with_barrier(heights[-1]), count=4, tol=1e-6)
print(f"steps from nothing: {len(fresh.history)}, with start: {len(spectra[-1].history)}")
print(f"largest relative difference: {np.abs(spectra[-1].values / fresh.values - 1).max():.1e}")

# %% [markdown]
# A saved result serves as well: `spectrum.save("well.femeig")`, and later
# `start=fem_eig.load("well.femeig")`. The domain must be the same; coefficients may change freely.
