# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Following modes through crossings
#
# One wall of a room is moved, so that the room's length grows from 3 m to 6 m. The modes that run along the
# room fall in pitch, and pass those that run across it. A solver returns its values in ascending order, so
# "the third mode" is a different mode after each crossing. This notebook follows each mode by its shape.
#
# The length is a parameter of the problem file. On the command line it would be `--set length=4.5`.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment

import fem_eig

ROOM = """
[parameters]
length = 3
width = 3.9

[domain]
box = [[0, "length"], [0, "width"]]

[operator]
kind = "acoustic"
speed = 343

[solve]
interval_hz = [10, 125]
"""
lengths = np.linspace(3, 6, 13)
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "room.toml")
    path.write_text(ROOM)
    spectra = [fem_eig.solve(fem_eig.read_problem(path, parameters={"length": each})) for each in lengths]
spectra[0]

# %% [markdown]
# ## Matching shapes
#
# Each room has its own mesh, so the modes are compared at points that move with the wall. The overlap of two
# modes is the squared cosine of the angle between their samples: 1 for the same shape, whatever its sign,
# and 0 for orthogonal ones. Each mode that we follow is assigned to a different mode of the next room, so
# that the overlaps have the largest sum.

# %%
ticks = (np.arange(20) + 0.5) / 20
unit_points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)


def sample_shapes(spectrum, length):
    samples = spectrum.evaluate(unit_points * [length, 3.9])
    return samples / np.linalg.norm(samples, axis=1, keepdims=True)


followed = sample_shapes(spectra[0], lengths[0])[:5]
tracks, least_overlap = [], 1.0
for length, spectrum in zip(lengths, spectra):
    shapes = sample_shapes(spectrum, length)
    overlaps = (followed @ shapes.T) ** 2
    rows, matches = linear_sum_assignment(overlaps, maximize=True)
    least_overlap = min(least_overlap, overlaps[rows, matches].min())
    tracks.append(spectrum.frequencies[matches])
    followed = shapes[matches]
tracks = np.array(tracks)
print(f"least overlap: {least_overlap:.3f}")

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
left.plot(lengths, [spectrum.frequencies[:5] for spectrum in spectra], ".-")
left.set(title="in ascending order", xlabel="length (m)", ylabel="frequency (Hz)")
for length, spectrum in zip(lengths, spectra):
    right.plot([length] * len(spectrum), spectrum.frequencies, ".", color="0.8")
right.plot(lengths, tracks, ".-")
right.set(title="followed by shape", xlabel="length (m)")
plt.show()

# %% [markdown]
# A rectangular room has the frequencies $\frac{c}{2}\sqrt{(m / L)^2 + (n / W)^2}$. If the matching is right,
# each track keeps the numbers $(m, n)$ with which it began.

# %%
m, n = np.array([(0, 1), (1, 0), (1, 1), (0, 2), (1, 2)]).T
exact = 343 / 2 * np.hypot(m / lengths[:, None], n / 3.9)
print(f"largest relative difference: {np.abs(tracks / exact - 1).max():.1e}")

# %% [markdown]
# ## When the least overlap is low
#
# An overlap well below 1 has one of three causes.
#
# - **The mode has left the window.** Widen `interval_hz`, or raise `count`.
# - **A step landed on a crossing.** Two equal eigenvalues have no preferred pair of modes, so the solver
#   returns any two mixtures. Move that step a little.
# - **The crossing is avoided.** Modes cross only if a symmetry keeps them from coupling. Otherwise the two
#   curves come close, exchange their shapes and part again. Small steps there follow each curve, and large
#   steps follow each shape.
#
# If the parameter changes only a coefficient and not the domain, pass `start=` to reuse the last mesh and
# modes, as the notebook `parameter_sweep` does.
