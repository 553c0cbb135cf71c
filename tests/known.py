"""Problems with closed-form spectra, and measures of error, for all the tests."""

import itertools

import numpy as np
from mpi4py import MPI

import fem_eig

comm = MPI.COMM_WORLD

LSHAPE = [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]
LSHAPE_VALUES = np.array(
    [9.63972384402195, 15.1972519264543, 2 * np.pi**2, 29.5214811141448, 31.9126359571378]
)


def sums(count, *axes):
    """The lowest eigenvalues of a separable problem, from those of its axes."""
    return np.sort([sum(each) for each in itertools.product(*axes)])[:count]


def string(length, first=1.0):
    """Eigenvalues of -u'': first=1 for fixed ends, 0 for free ones, 0.5 for one of each."""
    return ((first + np.arange(40)) * np.pi / length) ** 2


def unit_box(dim, cells=None, **problem):
    return fem_eig.Problem(fem_eig.box([[0, 1]] * dim, cells), **problem)


def unit_box_values(dim, count):
    return sums(count, *[string(1)] * dim)


def example1(cells=None):
    """Example 1 of Dai, Shen and Zhou."""
    diffusion = [["x^2", 0, 0], [0, "y^2", 0], [0, 0, "z^2"]]
    return fem_eig.Problem(fem_eig.box([[1, 3], [1, 2], [1, 2]], cells), diffusion)


def example1_values(count):
    return 0.75 + sums(count, string(np.log(3)), string(np.log(2)), string(np.log(2)))


def rate(sizes, errors):
    """The fitted exponent of error against size."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def integral(form):
    from dolfinx import fem

    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def assert_meets(spectrum, exact, tol):
    """Converged, within the tolerance, and with estimates that cover the true errors."""
    exact = np.asarray(exact, float)
    scale = np.where(exact != 0, np.abs(exact), np.abs(exact[exact != 0]).min())
    assert spectrum.converged
    assert len(spectrum.values) == len(exact)
    assert np.all(np.abs(spectrum.values - exact) <= spectrum.errors + 1e-14 * scale)
    assert np.all(spectrum.errors <= tol * scale * (1 + tol))
