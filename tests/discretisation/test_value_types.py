"""Vector-valued and complex functions, through spaces, submeshes, transfers and sweeps."""

import numpy as np
import pytest
import ufl
from known import comm, string, sums, unit_box

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import rayleigh_ritz
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import partition
from fem_eig.discretisation.transfer import interpolate, prolongation
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.coarse import first_operator
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.sweeping import Sweeper

pytestmark = pytest.mark.parallel
RING = {"xmin": "periodic", "xmax": "periodic"}


def swept(space, X):
    sweeper = Sweeper(space, partition(space.operator, 4), 0.0)
    return sweeper.run(X, X.shape[1], lambda values: 1e-11 * values).modes


def test_two_coupled_components_split_into_two_scalar_problems():
    """The coupling matrix [[5, 3], [3, 5]] has the eigenvalues 2 and 8."""
    scalar = direct_modes(Space(first_operator(unit_box(2, 4, boundary=RING), 2), 2), 1).values[0]
    assert scalar == pytest.approx(sums(1, [0], string(1))[0], rel=1e-3)

    def forms(grid, terms, u, v):
        coupling = ufl.dot(ufl.as_matrix([[5, 3], [3, 5]]) * u, v)
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) + coupling) * ufl.dx, ufl.dot(u, v) * ufl.dx

    problem = unit_box(2, 4, boundary=RING)
    problem._physics.value_shape, problem._physics.forms = (2,), forms
    operator = first_operator(problem, 2)
    coarse, fine = direct_modes(Space(operator, 1), 2).lowest(2), Space(operator, 2)
    modes = swept(fine, blocks.product(prolongation(coarse.space, fine), coarse.vectors))
    assert modes.values == pytest.approx([scalar + 2, scalar + 8], rel=1e-9)

    functions = fine.functions(modes.vectors)
    for function, sign in zip(functions, (-1, 1)):
        first, second = function.x.array.reshape(-1, 2).T
        assert first == pytest.approx(sign * second, abs=1e-4)
    finer = Space(operator.on(refine_uniformly(operator.grid)), 2)
    assert rayleigh_ritz(finer.pencil, interpolate(functions, finer), 0)[0] == pytest.approx(modes.values)


def test_complex_combinations_of_modes_are_swept_back_to_those_modes():
    problem = unit_box(2, 4, boundary=RING, potential="20 * y")
    operator = first_operator(problem, 2)
    coarse, exact = (direct_modes(Space(operator, degree), 3).lowest(3) for degree in (1, 2))
    problem._physics.scalar_type = np.complex128
    fine, mixing = Space(operator, 2), np.random.default_rng(0).standard_normal((3, 6)).view(complex)
    X = blocks.product(prolongation(coarse.space, fine), blocks.combine(coarse.vectors, mixing))
    modes = swept(fine, X + 0.01j * blocks.random(comm, *X.shape))
    assert modes.values == pytest.approx(exact.values, rel=1e-9)
    masses = blocks.gram(comm, modes.vectors, blocks.images(fine.pencil, modes.vectors)[1])
    assert masses == pytest.approx(np.eye(3), abs=1e-12)
    assert interpolate(fine.functions(1j * modes.vectors), fine) == pytest.approx(1j * modes.vectors)
