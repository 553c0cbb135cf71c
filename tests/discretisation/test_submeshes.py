"""Matrices assembled on submeshes, against FFCx on DOLFINx's own submesh and against the whole mesh's."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import comm, example1, unit_box

import fem_eig
from fem_eig import Problem, box
from fem_eig.algebra import blocks
from fem_eig.discretisation.decomposition import decompose
from fem_eig.discretisation.matrices import own_rows
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import partition
from fem_eig.discretisation.transfer import prolongation
from fem_eig.methods.steps.coarse import first_operator


def test_a_subdomains_matrices_are_those_of_ffcx_on_its_submesh():
    operator = first_operator(example1(4), 2)
    parts = partition(operator, ["x < 2", "x >= 2"])
    ours = decompose(Space(operator, 2), parts).pencil.layout.subdomains[0].pencil

    submesh = mesh.create_submesh(operator.grid.msh, 3, np.flatnonzero(parts.labels == 0).astype(np.int32))[0]
    V = fem.functionspace(submesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(submesh)
    points = V.tabulate_dof_coordinates()
    free = (points[:, 0] > 1.01) & (np.abs(points[:, 1:] - 1.5) < 0.49).all(axis=1)  # The cut is free.
    for matrix, integrand in (
        (ours.A, sum(x[i] ** 2 * u.dx(i) * v.dx(i) for i in range(3))),
        (ours.B, u * v),
    ):
        theirs = fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_dense()[np.ix_(free, free)]
        assert np.linalg.eigvalsh(own_rows(matrix).toarray()) == pytest.approx(
            np.linalg.eigvalsh(theirs), rel=1e-11
        )


def with_functions():
    msh = mesh.create_unit_square(comm, 4, 4)
    pair = fem.Function(fem.functionspace(msh, ("Lagrange", 3, (2,))))
    pair.interpolate(lambda x: 2 + np.sin(5 * x[:2] + x[1]))
    field = fem.Function(fem.functionspace(msh, ("N1curl", 1)))
    field.interpolate(lambda x: np.array([1 + x[1], x[0] ** 2]))
    return Problem(msh, potential=ufl.dot(field, field), density=pair.sub(0), boundary={"robin": pair[1]})


def with_forms():
    def a(u, v, dx, ds):
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(degree=4) + u * v * ds + 2 * u * v * ds("xmax")

    return Problem.from_forms(box([[0, 1]] * 2, 4), a, lambda u, v, dx, ds: u * v * dx, "neumann")


PROBLEMS = {
    "steklov": lambda: unit_box(2, 4, boundary={"xmin": "steklov", "ymax": {"robin": "1 + x"}}),
    "periodic": lambda: unit_box(3, 2, boundary="periodic", potential="x + y*z"),
    "curved": lambda: Problem(fem_eig.ball(size=0.6), density="2 + x"),
    "one-cell": lambda: unit_box(1, 1),
    "functions": with_functions,
    "forms": with_forms,
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", PROBLEMS)
def test_subdomain_matrices_sum_to_the_global_ones(name):
    operator = first_operator(PROBLEMS[name](), 3)
    space = Space(operator, 3)
    whole, P = space.pencil, prolongation(Space(operator, 2), space)
    X, Y = blocks.random(comm, space.local_size, 19), blocks.random(comm, P.getLocalSize()[1], 2)
    K = whole.shifted(-3)

    def assert_same(ours, theirs):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)

    # On three ranks, two subdomains are one that spans ranks and one that does not.
    for subdomains in (1, 2, 7):
        pencil = decompose(space, partition(operator, subdomains)).pencil
        assert space.pencil is pencil
        assert_same(pencil.diagonals, whole.diagonals)
        assert_same(blocks.images(pencil, X), blocks.images(whole, X))
        parts, R = pencil.shifted_by_subdomain(-3), X**2
        assert_same(blocks.remainder(R, parts, X, out=R), blocks.remainder(X**2, K, X))
        assert_same(blocks.product(parts.project(P), Y), blocks.product(K.ptap(P), Y))
        assert_same(blocks.product(pencil.shifted(-3), X), blocks.product(K, X))


@pytest.mark.parallel
def test_a_form_that_is_symmetric_only_as_a_whole_is_accepted_and_a_skew_one_is_not():
    def solve(term):
        def a(u, v, dx, ds):
            return (ufl.inner(ufl.grad(u), ufl.grad(v)) + term(u, v)) * dx

        operator = first_operator(
            Problem.from_forms(box([[0, 1]] * 2, 4), a, lambda u, v, dx, ds: u * v * dx), 2
        )
        return decompose(Space(operator, 2), partition(operator, 4))

    assert solve(lambda u, v: u.dx(0) * v.dx(1) + (u * v).dx(0)).pencil.size == 49
    with pytest.raises(fem_eig.InputError, match="symmetric"):
        solve(lambda u, v: 1e-6 * u.dx(0) * v)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cell_matrices_of_a_full_diffusion_on_skew_cells_are_those_of_ffcx(monkeypatch, dim):
    rng = np.random.default_rng(dim)
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh, root = create(comm, *[2] * dim), rng.standard_normal((dim, dim))
    msh.geometry.x[:, :dim] += 0.1 * rng.random((len(msh.geometry.x), dim))
    tensor = root @ root.T + np.eye(dim)
    problem = Problem(msh, [[f"{a:.3f} * (2 + x^2)" for a in row] for row in tensor], boundary="neumann")
    ours = own_rows(Space(first_operator(problem, 2), 2).pencil.A).toarray()
    monkeypatch.setattr("fem_eig.discretisation.assembly.split_form", lambda form, grid: ([], form))
    theirs = own_rows(Space(first_operator(problem, 2), 2).pencil.A).toarray()
    np.testing.assert_allclose(ours, theirs, atol=1e-11)


def test_a_space_that_petsc_could_not_number_is_refused(monkeypatch):
    monkeypatch.setattr("fem_eig.runtime.indices.LARGEST_INDEX", 500)
    with pytest.raises(fem_eig.InputError, match="64-bit"):
        fem_eig.solve(unit_box(2, 16), 1, degree=2)
    with pytest.raises(fem_eig.SolverError, match="64-bit"):
        Space(first_operator(unit_box(2, 16), 2), 2)
