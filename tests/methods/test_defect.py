import numpy as np
import pytest
from known import LSHAPE, LSHAPE_VALUES, rate, unit_box
from launching import demo
from schemes import AWKWARD, assert_orthonormal, table_rows

import fem_eig
from fem_eig import Problem
from fem_eig.methods import defect, two_grid
from fem_eig.methods.defect import _singular_points
from fem_eig.methods.steps.coarse import first_operator

# Tables 1 to 3 of Lin, Cao and Liu, by potential, angular momentum and radius; for 4, 8, 16 and 32 cells.
TABLES = {
    ("-1/r", 0, 15): [
        [-0.3558419, -0.4662707, -0.4903221, -0.4963517, -0.4975584, -0.4976819],
        [-0.4320788, -0.4974509, -0.4993601, -0.4997939, -0.4998737, -0.4998816],
        [-0.4735824, -0.4998515, -0.4999630, -0.4999897, -0.4999946, -0.4999951],
        [-0.4918086, -0.4999910, -0.4999978, -0.4999994, -0.4999997, -0.4999997],
    ],
    ("-1/r", 1, 40): [
        [-0.10798797, -0.12015585, -0.12343262, -0.12435602, -0.12457107, -0.12462204],
        [-0.11060517, -0.12445755, -0.12476411, -0.12484341, -0.12486019, -0.12486334],
        [-0.12023285, -0.12497717, -0.12499349, -0.12499748, -0.12499831, -0.12499849],
        [-0.12372913, -0.12499867, -0.12499966, -0.12499990, -0.12499995, -0.12499996],
    ],
    ("r^2/2", 0, 15): [
        [2.3568087, 1.7807519, 1.5673755, 1.5176295, 1.5145651, 1.5142457],
        [1.6871072, 1.5041081, 1.5010234, 1.5002569, 1.5001762, 1.5001727],
        [1.5588758, 1.5002540, 1.5000634, 1.5000159, 1.5000109, 1.5000107],
        [1.5155354, 1.5000157, 1.5000039, 1.5000010, 1.5000007, 1.5000007],
    ],
    ("r^2/2", 1, 15): [
        [3.0744959, 2.6046912, 2.5284162, 2.5069841, 2.5039841, 2.5036625],
        [3.0722770, 2.5418424, 2.5142338, 2.5054025, 2.5045811, 2.5045358],
        [2.5890816, 2.5004065, 2.5001018, 2.5000260, 2.5000149, 2.5000137],
        [2.5245263, 2.5000247, 2.5000062, 2.5000016, 2.5000009, 2.5000008],
    ],
    ("r", 0, 15): [
        [2.2305059, 1.9209211, 1.8729501, 1.8611124, 1.8601497, 1.8600937],
        [1.9785415, 1.8584870, 1.8564450, 1.8559369, 1.8558894, 1.8558874],
        [1.8939159, 1.8559226, 1.8557987, 1.8557678, 1.8557648, 1.8557646],
        [1.8658088, 1.8557673, 1.8557596, 1.8557577, 1.8557575, 1.8557575],
    ],
    ("r", 1, 15): [
        [2.9297073, 2.7099046, 2.6801814, 2.6714983, 2.6700907, 2.6699643],
        [2.8582383, 2.6735285, 2.6699339, 2.6688537, 2.6686711, 2.6686594],
        [2.7093909, 2.6680156, 2.6678766, 2.6678430, 2.6678375, 2.6678370],
        [2.6792284, 2.6678409, 2.6678323, 2.6678303, 2.6678299, 2.6678299],
    ],
}


def lshape(size):
    return Problem(fem_eig.polygon(LSHAPE, size=size))


@pytest.mark.parametrize(("potential", "momentum", "radius"), TABLES)
def test_reproduces_the_papers_tables(potential, momentum, radius):
    for refinements, row in enumerate(TABLES[potential, momentum, radius], 2):
        problem = Problem(fem_eig.radial(radius, momentum, 2**refinements), 0.5, potential)
        spectrum = defect(problem, 1, degree=1, refinements=refinements, sweeps=1, shifted=True, shift=-1)
        assert spectrum.converged
        np.testing.assert_allclose([step["values"][0] for step in spectrum.history], row, rtol=0, atol=1e-7)


def test_step_two_as_in_the_text_is_the_two_grid_scheme():
    problem = Problem(fem_eig.radial(15, 0, 16), 0.5, "r")
    options = {"degree": 1, "refinements": 2, "sweeps": 1}
    steps = defect(problem, 1, levels=1, **options).history
    assert len(steps) == 3
    assert steps[1]["values"] == pytest.approx(two_grid(problem, 1, **options).values, rel=1e-12)
    assert 1.8557570 < steps[2]["values"][0] < steps[1]["values"][0]


def test_each_region_gains_the_order_of_the_corner():
    steps = defect(lshape(0.25), 1, coarse_degree=2, refinements=2, sweeps=1).history[1:]
    errors = [step["values"][0] - LSHAPE_VALUES[0] for step in steps]
    assert rate(0.5 ** np.arange(len(steps)), errors) == pytest.approx(4 / 3, abs=0.1)


@pytest.mark.parametrize("name", AWKWARD)
def test_agrees_with_direct_on_the_composite_mesh(name):
    from fem_eig.discretisation.space import Space
    from fem_eig.methods.steps.reference import direct_modes
    from fem_eig.problem.operator import Operator

    make, count = AWKWARD[name]
    problem = make()
    spectrum = defect(problem, count, degree=1, refinements=2 if name == "one-cell" else 1, levels=2)
    own, better = (
        direct_modes(Space(Operator(problem, spectrum._grid), degree), count).values[:count]
        for degree in (1, 2)
    )
    rounding = 1e-10 * np.abs(own).max()
    assert spectrum.converged
    assert np.all(own - rounding <= spectrum.values)
    assert np.all(spectrum.values - own <= 0.1 * np.abs(own - better) + rounding)


def test_the_method_alone_finds_the_corner():
    spectrum, uniform = (fem_eig.solve(lshape(0.125), 5, method=name) for name in ("defect", "direct"))
    assert 0 < spectrum.values[0] - LSHAPE_VALUES[0] < (uniform.values[0] - LSHAPE_VALUES[0]) / 20
    np.testing.assert_allclose(spectrum.values, LSHAPE_VALUES, rtol=3e-4)
    assert_orthonormal(spectrum.functions)


@pytest.mark.parallel
def test_a_given_point_on_any_number_of_ranks():
    problem = Problem(fem_eig.box([[0, 4], [0, 4]], 4), 0.5, "8*((x - 1.5)^2 + (y - 2)^2)")
    spectrum = defect(problem, 1, coarse_degree=2, points=[[1.5, 2]], levels=2, sweeps=2)
    assert 0 < spectrum.values[0] - 4 < (spectrum.history[0]["values"][0] - 4) / 10


def test_hydrogen_in_three_dimensions_gains_at_the_nucleus():
    steps = defect(Problem(fem_eig.box([[-8, 8]] * 3, 4), 0.5, "-1/r"), 1, levels=3).history
    assert steps[1]["values"][0] > -0.45
    assert steps[-1]["values"][0] == pytest.approx(-0.5, abs=0.01)


def test_default_points():
    hole = [[1, 1], [2, 1], [2, 2], [1, 2]]
    frame = fem_eig.polygon([[0, 0], [3, 0], [3, 3], [0, 3]], [hole])
    np.testing.assert_allclose(
        _singular_points(first_operator(fem_eig.Problem(frame), 8)), sorted(hole), atol=1e-12
    )
    np.testing.assert_array_equal(
        _singular_points(first_operator(fem_eig.Problem(fem_eig.ball()), 2)), [[0, 0]]
    )


def test_with_no_singular_point_it_warns_and_refines_nothing():
    with pytest.warns(fem_eig.InputWarning, match="points"):
        spectrum = fem_eig.solve(Problem(fem_eig.box([[1, 2]], 16)), 1, method="defect")
    assert spectrum.dofs == 33
    assert spectrum.values[0] == pytest.approx(np.pi**2, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"points": [[3, 0]]}, "outside"),
        ({"points": [0, 0]}, "list of points"),
        ({"points": [[0, "nan"]]}, "finite"),
        ({"levels": 0}, "levels"),
        ({"shift": "low"}, "shift"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(fem_eig.InputError, match=cause):
        defect(unit_box(2, 4), 1, **options)


def test_demo_prints_the_tables_and_the_l_shape():
    rows = table_rows(demo("defect.py", "--small"))
    printed = [row[2:] for row in rows if len(row) == 8]
    np.testing.assert_allclose(printed, [table[0] for table in TABLES.values()], rtol=0, atol=1e-7)
    errors = [row[2] for row in rows if len(row) == 3]
    assert 0 < errors[-1] < errors[0] / 10
