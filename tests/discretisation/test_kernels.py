"""The compiled kernels and the exchanges between ranks, against dense NumPy on every rank."""

import numpy as np
import pytest
import scipy.sparse as sp
from known import comm

from fem_eig.algebra import blocks
from fem_eig.discretisation import kernels
from fem_eig.discretisation.matrices import from_rows, own_rows
from fem_eig.discretisation.pencil import assemble_pencil
from fem_eig.runtime.exchange import match_points

pytestmark = pytest.mark.parallel
WIDTHS = [0, 1, 4, 5, 11, 16, 17, 37]


def share(rng, count):
    """This rank's rows of an uneven split, which often leaves a rank with none."""
    cuts = np.sort([0, *rng.choice([0, count // 3, count // 2, count], comm.size - 1), count])
    return slice(*cuts[comm.rank : comm.rank + 2].tolist())


def sparse(rng, *shape):
    return rng.standard_normal(shape) * (rng.random(shape) < 0.3)


@pytest.mark.parametrize("width", WIDTHS)
def test_products_and_remainders(width):
    rng = np.random.default_rng(width)
    M, X, R = sparse(rng, 23, 31), rng.standard_normal((31, width)), rng.standard_normal((23, width))
    rows, columns = share(rng, 23), share(rng, 31)
    matrix = from_rows(comm, sp.csr_array(M[rows]), len(X[columns]))
    np.testing.assert_allclose(blocks.product(matrix, X[columns]), (M @ X)[rows], atol=1e-13)
    own = np.asfortranarray(R[rows].copy())
    blocks.remainder(own, matrix, X[columns], out=own)
    np.testing.assert_allclose(own, (R - M @ X)[rows], atol=1e-13)


@pytest.mark.parametrize("width", WIDTHS)
def test_relaxing_is_symmetric_gauss_seidel_on_a_ranks_own_block(width):
    rng = np.random.default_rng(width)
    K, rows = sparse(rng, 20, 20) + 5 * np.eye(20), share(rng, 20)
    own = K[rows, rows]
    R, E = np.asfortranarray(rng.standard_normal((len(own), width))), blocks.empty(len(own), width)
    kernels.relax(from_rows(comm, sp.csr_array(K[rows]), len(own)), R, E)
    np.testing.assert_allclose(np.tril(own) @ (np.triu(own) @ E / np.diag(own)[:, None]), R, atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_summing_cells_with_dropped_and_repeated_unknowns(seed):
    rng = np.random.default_rng(seed)
    unknowns, parts = rng.integers(-1, 30, (25, 4)), rng.standard_normal((2, 25, 4, 4))
    unknowns[:8] %= 6  # Cells that lie wholly on one rank take another path than those that are shared.
    dense = np.zeros((2, 31, 31))
    for matrix, values in zip(dense, parts):
        np.add.at(matrix, (unknowns[:, :, None], unknowns[:, None]), values)
    rows, cells, X = share(rng, 30), share(rng, 25), rng.standard_normal((30, 7))
    pencil = assemble_pencil(comm, unknowns[cells], len(X[rows]), [(slice(None), parts[:, cells])], tdim=2)
    for matrix, image, exact in zip((pencil.A, pencil.B), blocks.images(pencil, X[rows]), dense[:, :30, :30]):
        np.testing.assert_allclose(own_rows(matrix).toarray(), exact[rows], atol=1e-13)
        np.testing.assert_allclose(image, (exact @ X)[rows], atol=1e-12)


def test_a_block_of_the_wrong_shape_is_refused():
    matrix = from_rows(comm, sp.csr_array(np.ones((2, 2 * comm.size))), 2)
    with pytest.raises(ValueError, match="shape"):
        blocks.product(matrix, np.ones((3, 1)))


@pytest.mark.parametrize("seed", range(6))
def test_twins_find_each_other_across_ranks(seed):
    rng = np.random.default_rng(seed)
    others = rng.permutation(np.indices([6] * 3).reshape(3, -1).T)[:150] + 10.0
    chosen = rng.permutation(150)[:100]
    points = np.vstack([others[chosen] + 1e-13 * rng.standard_normal((100, 3)), [[12.5, 12, 12]]])
    asking, holding = share(rng, 101), share(rng, 150)
    distances, numbers = match_points(comm, points[asking], others[holding], np.arange(150)[holding])
    has_twin = np.arange(101)[asking] < 100
    assert np.array_equal(distances < 1e-11, has_twin)
    assert np.array_equal(numbers[has_twin], chosen[np.arange(101)[asking][has_twin]])
