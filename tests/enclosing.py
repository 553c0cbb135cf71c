"""Independent eigenvalues for the tests of enclosures."""

import itertools

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre


def assert_encloses(spectrum, exact, width=np.inf, trust=0.0):
    exact = np.asarray(exact)
    scale = np.where(exact == 0, np.abs(exact[exact != 0]).min(), np.abs(exact))
    assert np.all(spectrum.lower <= exact + trust * scale)
    assert np.all(exact - trust * scale <= spectrum.upper)
    assert np.all(spectrum.upper - spectrum.lower <= width * scale)


def levels(breaks, a=1.0, V=0.0, rho=1.0, fixed=(True, True), degree=30):
    """The lowest twelve eigenvalues of -(a u')' + V u = lambda rho u; a coefficient may be a callable.

    The basis is the integrated Legendre polynomials between the breaks.
    """
    t, weights = legendre.leggauss(degree + 12)
    bubbles = [legendre.legint(np.eye(degree)[n], lbnd=-1) * np.sqrt(n + 0.5) for n in range(1, degree)]
    shapes = [[0.5, -0.5], *bubbles, [0.5, 0.5]]
    phi, slopes = (np.array([legendre.legval(t, legendre.legder(c, m)) for c in shapes]) for m in (0, 1))
    K, M = np.zeros((2, *[degree * (len(breaks) - 1) + 1] * 2))
    floor = np.inf
    for cell, (left, right) in enumerate(itertools.pairwise(breaks)):
        half, block = (right - left) / 2, (slice(cell * degree, (cell + 1) * degree + 1),) * 2
        wa, wV, wrho = (weights * (c(left + half * (t + 1)) if callable(c) else c) for c in (a, V, rho))
        K[block] += (slopes * wa) @ slopes.T / half + (phi * wV) @ phi.T * half
        M[block] += (phi * wrho) @ phi.T * half
        floor = min(floor, (wV / wrho).min())
    free = slice(int(fixed[0]), len(K) - int(fixed[1]))
    K, M = K[free, free], M[free, free]
    # The inverse problem keeps the lowest modes accurate, and their Rayleigh quotients more so.
    X = scipy.linalg.eigh(M, K - (floor - 1) * M)[1][:, :-13:-1]
    return np.sort(np.diag(X.T @ K @ X) / np.diag(X.T @ M @ X))
