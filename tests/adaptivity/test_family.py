"""A quick slice of the seeded family: no mode is missed, and no estimate is below its error."""

import family
import pytest
from family import classical, competing

import fem_eig

# The members left out take seconds each. `benchmarks/honesty.py` solves them all.
SLOW = {(competing.crossed_rivals, 2), (competing.three_rivals, 2), (classical.coulomb, 3)}
SLICE = [
    pytest.param(maker, dim, seed, id=f"{maker.__name__}-{dim}-{seed}")
    for (maker, dim), size in family.SIZES.items()
    if (dim < 3 or (maker, dim) in family.KINDS) and (maker, dim) not in SLOW
    for seed in range(max(size // 20, 1))
]


@pytest.mark.filterwarnings("ignore::fem_eig.AccuracyWarning", "ignore::fem_eig.InputWarning")
@pytest.mark.parametrize(("maker", "dim", "seed"), SLICE)
def test_a_member_has_no_fault(maker, dim, seed):
    case = family.draw(maker, dim, seed)
    assert not case.faults(fem_eig.solve(case.problem())), case.as_toml()


def test_a_pole_is_not_graded_into_rounding_while_other_modes_converge():
    case = family.draw(competing.rival_pole, 1, 18)
    assert not case.faults(fem_eig.solve(case.problem()))
