"""Reference eigenvalues of -(p u')' + q u = lambda w u, by NumPy and SciPy alone.

The method is Galerkin's with piecewise polynomials of high degree, on a mesh graded geometrically towards
every point that the problem marks. Unlike the package, it is told where the features are and how narrow.
The dense solver skips no eigenvalue, and two resolutions are compared to say how far each can be trusted.
"""

import functools
import itertools
import re
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import eigsh

POINTS = 200
NAMES = {name: getattr(np, name) for name in ("where", "abs", "exp", "sqrt", "cosh", "tan")}


@dataclass
class Line:
    """A Sturm-Liouville problem on [low, high].

    A term (c, "text") is an expression in d = x - c, so that distances to a pole keep all their digits.
    The terms of the potential are added; those of the diffusion and of the density are multiplied.
    `ends` holds "dirichlet", "neumann" or a Robin coefficient. `marks` maps each point where something
    happens to the length on which it does. A coefficient may be unbounded at the marks listed in `poles`.
    """

    low: float
    high: float
    potential: list = field(default_factory=list)
    diffusion: list = field(default_factory=list)
    density: list = field(default_factory=list)
    ends: tuple = ("dirichlet", "dirichlet")
    marks: dict = field(default_factory=dict)
    poles: tuple = ()


def as_text(terms, sign, axis):
    """Terms joined by "+" or "*", as an expression in the coordinate `axis`; empty if there are none."""
    return f" {sign} ".join(
        "(" + re.sub(r"\bd\b", f"({axis} - {centre})" if centre else axis, text) + ")"
        for centre, text in terms
    )


def _evaluate(terms, anchors, offsets):
    return [
        eval(text.replace("^", "**"), NAMES | {"d": (anchors - centre)[:, None] + offsets})
        for centre, text in terms
    ]


@functools.cache
def _tables(degree):
    """Points, weights, and the basis with its slopes on [0, 1], for Gauss's rule and for the tanh-sinh rule.

    The second reaches 1e-137, and so integrates a pole at 0. The basis is the two hats and then bubbles.
    """
    gauss, gauss_weights = special.roots_sh_legendre(POINTS)
    s, step = np.linspace(-5.3, 3.2, POINTS, retstep=True)
    near, far = special.expit(np.pi * np.sinh(s)), special.expit(-np.pi * np.sinh(s))
    points = np.array([gauss, near])
    weights = np.array([gauss_weights, step * np.pi * np.cosh(s) * near * far])
    t, n = points[..., None], np.arange(1, degree)
    bubbles = t * (t - 1) * special.eval_jacobi(n - 1, 1, 1, 2 * t - 1) / n
    basis = np.concatenate([1 - t, t, bubbles], axis=-1)
    slopes = np.concatenate([0 * t - 1, 0 * t + 1, special.eval_legendre(n, 2 * t - 1)], axis=-1)
    return points, weights, basis, slopes


def _cells(line, longest, depth, growth):
    """Rows (mark, offset of the end nearer to it, signed length), from left to right."""
    marks = {line.low: longest, line.high: longest}
    marks |= {x: size for x, size in line.marks.items() if line.low <= x <= line.high}
    cells = []
    for left, right in itertools.pairwise(sorted(marks)):
        half = (right - left) / 2
        for mark, sign in ((left, 1), (right, -1)):
            offsets = [0, min(marks[mark] * (depth if mark in line.poles else 1), longest)]
            while offsets[-1] < half:
                offsets.append(min(growth * offsets[-1], offsets[-1] + longest))
            offsets = sign * half * np.array(offsets) / offsets[-1]
            cells += [(mark, a, b - a) for a, b in itertools.pairwise(offsets)][::sign]
    return np.array(cells).T


class _Space:
    """The piecewise polynomials on a line's graded mesh, and its coefficients at the quadrature points."""

    def __init__(self, line, degree, pieces, depth, growth=3):
        anchors, starts, lengths = _cells(line, (line.high - line.low) / pieces, depth, growth)
        rule = (np.isin(anchors, line.poles) & (starts == 0)).astype(int)
        points, weights, self.basis, slopes = (table[rule] for table in _tables(degree))
        self.slopes = slopes
        offsets, sizes = starts[:, None] + lengths[:, None] * points, np.abs(lengths)[:, None]
        self.middles = anchors + starts + lengths / 2
        with np.errstate(over="ignore"):
            p, q, w = (_evaluate(c, anchors, offsets) for c in (line.diffusion, line.potential, line.density))
        self.p = functools.reduce(np.multiply, p, weights / sizes)
        self.q = sum(q) * weights * sizes
        self.w = functools.reduce(np.multiply, w, weights * sizes)
        self.dofs = degree * np.arange(len(anchors))[:, None] + np.array([0, degree, *range(1, degree)])
        self.dofs[lengths < 0, :2] = self.dofs[lengths < 0, 1::-1]
        self.size = degree * len(anchors) + 1
        ends = dict(zip((0, self.size - 1), line.ends))
        self.free = np.setdiff1d(np.arange(self.size), [i for i, end in ends.items() if end == "dirichlet"])
        self.robin = np.zeros(self.size)
        for i, end in ends.items():
            self.robin[i] = 0 if isinstance(end, str) else end

    def matrices(self, cells=slice(None)):
        """The stiffness and mass matrices of some cells, without the Dirichlet ends."""
        dofs = self.dofs[cells]
        places = tuple(each.ravel() for each in np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :]))

        def assemble(weights, table):
            blocks = table[cells].transpose(0, 2, 1) @ (weights[cells, :, None] * table[cells])
            return sparse.csr_array((blocks.ravel(), places), shape=(self.size, self.size))

        stiffness = assemble(self.p, self.slopes) + assemble(self.q, self.basis)
        pair = stiffness + sparse.diags_array(self.robin), assemble(self.w, self.basis)
        return [matrix[self.free][:, self.free] for matrix in pair]

    def eigenvalues(self, count):
        """The lowest eigenvalues, and the size of the terms that cancel in each."""
        stiffness, mass = (matrix.toarray() for matrix in self.matrices())
        shift = 1.0
        while linalg.lapack.dpotrf(stiffness + shift * mass)[1]:
            shift *= 16
            assert shift < 1e20, "The reference problem is not bounded below."
        # The largest values of the inverse pencil keep their digits, however small the cells.
        top = [len(mass) - count, len(mass) - 1]
        modes = np.zeros((self.size, count))
        modes[self.free] = linalg.eigh(mass, stiffness + 2 * shift * mass, subset_by_index=top)[1]
        # Rayleigh quotients, as sums of squares, then square what rounding did to the modes.
        values, slopes = (self.basis @ modes[self.dofs]) ** 2, (self.slopes @ modes[self.dofs]) ** 2
        terms = [np.tensordot(self.p, slopes), np.tensordot(self.q, values), self.robin @ modes**2]
        terms = np.array(terms) / np.tensordot(self.w, values)
        order = np.argsort(terms.sum(axis=0))
        return terms.sum(axis=0)[order], np.abs(terms).sum(axis=0)[order]


def rough_ground_level(line):
    """The lowest eigenvalue to about five digits, quickly."""
    return _Space(line, 5, 4, 1e-3).eigenvalues(1)[0][0]


def levels(line, count):
    """The lowest eigenvalues, and how far each may be from the truth.

    The degree rises, and the cells at poles shrink, until two resolutions agree to eleven digits.
    """
    previous = None
    for degree, depth in ((9, 1e-6), (12, 1e-7), (16, 1e-8), (21, 1e-9)):
        values, sizes = _Space(line, degree, 6 + count // 2, depth).eigenvalues(count)
        if previous is not None:
            trust = np.abs(values - previous) + 1e-12 * sizes
            if np.all(trust <= 1e-11 * np.maximum(sizes, sizes[:2].max())):
                break
        previous = values
    return values, trust


def appendix_levels(body, appendix, count):
    """Neumann eigenvalues of [-a, 0] x [0, b] joined to [0, c] x [0, d], and how far each may be wrong.

    `body` is (a, b), and `appendix` is (c, d) with d < b. The space is the product of two lines' spaces,
    both graded towards the re-entrant corner, so the matrices are sums of Kronecker products.
    """
    free, results = ("neumann", "neumann"), []
    for degree, depth in ((4, 5e-3), (6, 1e-3)):
        x, y = (
            _Space(
                Line(*span, ends=free, marks={at: appendix[1]}, poles=(at,)), degree, 4 + count // 2, depth, 5
            )
            for span, at in (((-body[0], appendix[0]), 0), ((0, body[1]), appendix[1]))
        )
        parts = [
            (*x.matrices(x.middles < 0), *y.matrices()),
            (*x.matrices(x.middles > 0), *y.matrices(y.middles < appendix[1])),
        ]
        stiffness = sum(sparse.kron(kx, my, "csr") + sparse.kron(mx, ky, "csr") for kx, mx, ky, my in parts)
        mass = sum(sparse.kron(mx, my, "csr") for _, mx, _, my in parts)
        used = np.flatnonzero(mass.diagonal())
        stiffness, mass = stiffness[used][:, used], mass[used][:, used]
        shifted = sparse.linalg.splu(
            (stiffness + mass).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        )
        inverse = sparse.linalg.LinearOperator(mass.shape, shifted.solve, dtype=float)
        start = np.random.default_rng(0).random(len(used))
        results.append(np.sort(eigsh(stiffness, count + 2, mass, -1, v0=start, OPinv=inverse)[0])[:count])
    trust = np.abs(results[1] - results[0])
    results[1][0] = trust[0] = 0  # The constant mode.
    return results[1], trust
