"""Periodic sides and walls inside the domain, on meshes and CAD files."""

import itertools

import meshio
import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import jnp_zeros

from fem_eig import InputError, Problem, read_mesh, solve
from fem_eig.runtime.parallel import on_root

comm = MPI.COMM_WORLD
OCC = 'SetFactory("OpenCASCADE");\n'


def script(folder, text):
    on_root(comm, lambda: (folder / "a.geo").write_text(text + "\n"))
    return read_mesh(folder / "a.geo")


def converted(folder, points, cells, tags=None):
    data = None if tags is None else {"cell_tags": tags}
    on_root(comm, lambda: meshio.Mesh(points, cells, cell_data=data).write(folder / "a.vtu"))
    return read_mesh(folder / "a.vtu")


def check(spectrum, exact):
    assert spectrum.converged
    assert (np.abs(spectrum.values - exact) <= spectrum.errors + 1e-9).all()


def strip(folder, lines, move=0.0):
    """[0, 2] x [0, 1] in 4 x 2 squares. `lines` are groups of edges, between points numbered 3 i + j."""
    points = np.array([[i / 2, j / 2, 0] for i in range(5) for j in range(3)])
    points[13, 1] += move
    squares = [[p, p + 3, p + 4, p + 1] for p in range(11) if p % 3 < 2]
    edges = [edge for each in lines.values() for edge in each]
    tags = [[1] * len(squares), [tag for tag, each in lines.items() for _ in each]]
    return converted(folder, points, [("quad", squares), ("line", edges)], tags)


ENDS = {5: [[0, 1], [1, 2]], 6: [[12, 13], [13, 14]]}


@pytest.mark.parallel
def test_a_hexagon_with_rounded_coordinates_is_a_torus(folder):
    """Its lowest eigenvalues are 0 and six times |k|^2, for the shortest k = 4 pi / 3 of the dual lattice."""
    angles = 0.3 + np.pi / 3 * np.arange(6)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), [0, 0, 0]]).round(7)
    rim = [[i, (i + 1) % 6] for i in range(6)]
    cells = [("triangle", [[*edge, 6] for edge in rim]), ("line", rim)]
    problem = Problem(converted(folder, points, cells, [[1] * 6, range(6)]), boundary="periodic")
    assert solve(problem, 7, tol=1e-5).values == pytest.approx([0] + [(4 * np.pi / 3) ** 2] * 6, 1e-5, 1e-8)


def test_bricks_in_any_numbering_are_cut_alike_on_opposite_sides(folder):
    lattice = list(itertools.product(range(3), repeat=3))
    np.random.default_rng(0).shuffle(lattice)
    offsets = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    bricks = [
        [lattice.index(tuple(np.add(c, o))) for o in offsets] for c in itertools.product((0, 1), repeat=3)
    ]
    problem = Problem(converted(folder, np.array(lattice) / 2, [("hexahedron", bricks)]), boundary="periodic")
    assert solve(problem, 7, degree=4).values == pytest.approx([0] + [4 * np.pi**2] * 6, 2e-3, 1e-8)


@pytest.mark.parallel
def test_a_singular_point_on_a_periodic_side_is_refined_on_both(folder):
    """Moving the held patch from the seam to the middle of the strip changes no eigenvalue."""
    conditions = {5: "periodic", 6: "periodic", 7: "dirichlet", "default": "neumann"}
    on_seam, inside = (
        solve(Problem(strip(folder, ENDS | {7: patch}), boundary=conditions), 2, tol=1e-4)
        for patch in ([[0, 3], [9, 12]], [[3, 6], [6, 9]])
    )
    assert on_seam.converged
    assert (np.abs(on_seam.values - inside.values) <= on_seam.errors + inside.errors).all()


@pytest.mark.parallel
def test_sides_that_cannot_be_identified_are_refused(folder):
    both = {5: "periodic", 6: "periodic"}
    for lines, move, conditions, message in [
        (ENDS, 0, {5: "periodic"}, "5 is periodic, but no other"),
        (ENDS, 0.1, both, "not meshed alike"),
        ({5: [[0, 1]], 6: [[1, 2]]}, 0, both, "no other periodic one"),
        (ENDS | {7: [[0, 3]]}, 0, both | {7: "dirichlet", "default": "neumann"}, "not the other at its twin"),
        ({7: [[6, 7]]}, 0, {7: "neumann"}, "inside the domain, where only dirichlet"),
    ]:
        with pytest.raises(InputError, match=message):
            Problem(strip(folder, lines, move), boundary=conditions)


@pytest.mark.parallel
def test_the_ends_of_a_cad_pipe_are_meshed_alike(folder):
    domain = script(folder, OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 4, 1};")
    problem = Problem(domain, boundary={"zmin": "periodic", "zmax": "periodic", "default": "neumann"})
    exact = [0, np.pi**2 / 4, np.pi**2 / 4, jnp_zeros(1, 1)[0] ** 2, jnp_zeros(1, 1)[0] ** 2]
    assert solve(problem, 5, degree=3).values == pytest.approx(exact, 1e-3, 1e-8)


def test_a_skew_cad_cell_is_paired_by_its_slanted_sides(folder):
    """Sheared or not, the cell is the same cylinder, of length 2 around."""
    points = "".join(
        f"Point({i}) = {{{x}, {y}, 0}};" for i, (x, y) in enumerate([(0, 0), (2, 0), (2.5, 1), (0.5, 1)], 1)
    )
    lines = "".join(f"Line({i}) = {{{i}, {i % 4 + 1}}};" for i in range(1, 5))
    skew = script(folder, points + lines + "Curve Loop(1) = {1:4}; Plane Surface(1) = {1};")
    straight = script(folder, OCC + "Rectangle(1) = {0, 0, 0, 2, 1};")
    a, b = (
        solve(
            Problem(each, density="1 + y", boundary={2: "periodic", 4: "periodic"}),
            3,
            tol=1e-5,
        )
        for each in (skew, straight)
    )
    assert a.converged
    assert (np.abs(a.values - b.values) <= a.errors + b.errors).all()


@pytest.mark.parallel
def test_a_wall_parts_two_rooms(folder):
    problem = Problem(strip(folder, {7: [[3, 4], [4, 5]]}), boundary={7: "dirichlet", "default": "neumann"})
    check(solve(problem, 3, tol=1e-6), np.pi**2 * np.array([1 / 9, 1, 1]))


def test_the_tip_of_a_wall_is_resolved(folder):
    """By symmetry, the lowest mode is that of half the strip with the wall on its boundary."""
    conditions = {7: "dirichlet", "default": "neumann"}
    whole = solve(Problem(strip(folder, {7: [[6, 7]]}), boundary=conditions), 1, tol=1e-6)
    points = [[0, 0, 0], [1, 0, 0], [1, 0.5, 0], [1, 1, 0], [0, 1, 0]]
    cells = [("triangle", [[0, 1, 2], [0, 2, 4], [2, 3, 4]]), ("line", [[1, 2]])]
    half = solve(Problem(converted(folder, points, cells, [[1] * 3, [7]]), boundary=conditions), 1, tol=1e-8)
    check(whole, half.values)


def test_a_clamped_line_parts_two_plates(folder):
    """Each half is a clamped unit square, whose lowest eigenvalue is 1294.934."""
    domain = strip(folder, {7: [[6, 7], [7, 8]]})
    spectrum = solve(Problem(domain, kind="plate", boundary={7: "clamped"}), 2, tol=1e-3)
    assert spectrum.values == pytest.approx([1294.934] * 2, rel=1e-3)


def test_translations_that_identify_too_much_are_refused(folder):
    """Two separate strips, each periodic by its own length."""
    for length, message in [(1.5, "no lattice"), (2, "not supported")]:
        first = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
        # For the length 2, the second strip begins at a twin of the first one's corner.
        points = np.vstack([first, np.array(first) * [length, 0.5, 1] + [3, 0, 0]])
        cells = [("quad", [[0, 1, 2, 3], [4, 5, 6, 7]]), ("line", [[0, 3], [1, 2], [4, 7], [5, 6]])]
        domain = converted(folder, points, cells, [[1, 1], [5, 6, 7, 8]])
        with pytest.raises(InputError, match=message):
            Problem(domain, boundary=dict.fromkeys([5, 6, 7, 8], "periodic") | {"default": "neumann"})
