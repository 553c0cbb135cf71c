"""Parts that meet in a vertex or along an edge are separate parts."""

from contextlib import nullcontext

import numpy as np
import pytest
from dolfinx import mesh
from known import assert_meets, comm, unit_box

from fem_eig import InputWarning, Problem, solve


def two_boxes(dim, shared):
    """Two unit boxes of [0, 2]^dim, which touch in an entity of the dimension `shared`."""
    create, cells = (
        (mesh.create_rectangle if dim == 2 else mesh.create_box),
        [2] * (dim - shared) + [1] * shared,
    )
    whole = create(comm, [[0] * dim, cells], cells, ghost_mode=mesh.GhostMode.none)
    numbers = np.arange(whole.topology.index_map(dim).size_local, dtype=np.int32)
    is_low = mesh.compute_midpoints(whole, dim, numbers)[:, : dim - shared] < 1
    return mesh.create_submesh(whole, dim, numbers[is_low.all(axis=1) | ~is_low.any(axis=1)])[0]


def warns():
    return pytest.warns(InputWarning, match="only one vertex") if comm.rank == 0 else nullcontext()


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "shared"), [(2, 0), (3, 0), (3, 1)])
def test_membranes_are_solved_apart(dim, shared):
    with warns():
        spectrum = solve(Problem(two_boxes(dim, shared), boundary="neumann"), 3, tol=1e-3)
    assert_meets(spectrum, [0, 0, np.pi**2], 1e-3)


def test_plates_are_solved_apart():
    single = solve(unit_box(2, kind="plate", boundary="free"), 4, tol=1e-5).values[3]
    with warns():
        spectrum = solve(Problem(two_boxes(2, 0), kind="plate", boundary="free"), 7, tol=1e-3)
    assert_meets(spectrum, [0] * 6 + [single], 1e-3)


def test_a_fixed_degree_warns_too():
    with warns():
        solve(Problem(two_boxes(2, 0), boundary="neumann"), 2, degree=2)
