"""Tables, values at points, pictures and files."""

import csv
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import LSHAPE, assert_meets, comm, unit_box
from launching import python

import fem_eig
from fem_eig import InputError, Problem, ball, load, polygon, solve
from fem_eig.output.tables import format_value

SAVED = Path(__file__).parent.parent / "saved"


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (9.6397238, 3e-5, "9.6397"),
        (1e-13, 1e-9, "0"),
        (1.204881e-21, 2e-26, "1.2049e-21"),
        (9.8696e11, 5e7, "9.870e+11"),
    ],
)
def test_tables_show_only_supported_digits(value, error, shown):
    assert format_value(value, error) == shown


@given(st.floats(1e-30, 1e30), st.floats(1e-14, 1e-2))
def test_rounding_costs_at_most_five_error_bars(value, relative):
    assert abs(float(format_value(value, relative * value)) - value) <= 5.1 * relative * value


def test_html_escapes_what_users_wrote():
    spectrum = solve(unit_box(1), 2)
    spectrum.converged, spectrum.reason = False, "<script>"
    page = spectrum._repr_html_()
    assert "&lt;script&gt;" in page
    assert page.count("<tr>") == 3


@pytest.mark.parallel
@pytest.mark.parametrize("size", [1, 1e-9])
def test_modes_at_points(size):
    spectrum = solve(Problem(fem_eig.box([[0, size]] * 2)), 1, tol=1e-10)
    points = np.array([[0.3, 0.7], [0.5, 0.5], [0, 0.25], [1, 1], [1.2, 0.5]])
    expected = 2 * np.sin(np.pi * points).prod(axis=1)
    expected[-1] = np.nan
    assert size * spectrum.evaluate(size * points)[0] == pytest.approx(expected, abs=1e-5, nan_ok=True)
    with pytest.raises(InputError, match="shape"):
        spectrum.evaluate([1, 2, 3])


def test_points_between_a_chord_and_its_arc_are_inside():
    spectrum = solve(Problem(ball(1, 2), boundary="neumann"), 1, tol=1e-8)
    angles = np.linspace(0, 6, 50)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    assert spectrum.evaluate(0.9999 * circle) == pytest.approx(np.pi**-0.5)
    assert np.isnan(spectrum.evaluate(1.0001 * circle)).all()


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.parallel), 3])
def test_pictures(dim, folder):
    spectrum = solve(unit_box(dim), 2, tol=1e-3, subdomains=2)
    for kind in ("modes", "convergence", "mesh", "subdomains"):
        figure = spectrum.plot(kind, folder / f"{kind}.png")
        assert (figure is None) == (comm.rank > 0)
        assert (folder / f"{kind}.png").read_bytes().startswith(b"\x89PNG")
        if figure is not None and kind == "modes":
            assert f"{spectrum.values[0]:.1f}"[:-2] in figure.axes[0].get_title()
            if dim == 2:
                picture = figure.axes[1].collections[0]
                assert picture.get_clim() == (-1, 1)
                assert (picture.get_array().min(), picture.get_array().max()) == pytest.approx(
                    (-1, 1), abs=0.05
                )


def test_values_as_csv_and_json(tmp_path):
    spectrum = solve(unit_box(1), 3, bounds=True)
    spectrum.save(tmp_path / "values.csv")
    spectrum.save(tmp_path / "values.JSON")
    rows = list(csv.DictReader((tmp_path / "values.csv").read_text().splitlines()))
    assert [float(row["lower"]) for row in rows] == spectrum.lower.tolist()
    assert json.loads((tmp_path / "values.JSON").read_text())["values"] == spectrum.values.tolist()


RESULTS = {
    "degree 8 in 1-D": lambda: solve(unit_box(1, 2), 2, degree=8),
    "curved": lambda: solve(Problem(ball(1, 2)), 2, tol=1e-6),
    "degree 5 in 3-D": lambda: solve(unit_box(3, 2), 2, degree=5),
    "nonconforming": lambda: solve(unit_box(2, 4), 2, element="crouzeix-raviart"),
    "plate": lambda: solve(unit_box(2, kind="plate"), 2, tol=1e-2),
    "piecewise": lambda: fem_eig.methods.algorithm_b(unit_box(2, 4), 2, 2),
    "extrapolated": lambda: solve(unit_box(2, 8), 1, method="extrapolation"),
}
PARALLEL = [
    pytest.param(name, marks=[pytest.mark.parallel] * (name in ("curved", "degree 8 in 1-D")))
    for name in RESULTS
]


@pytest.mark.parametrize("name", PARALLEL)
def test_vtk_reads_the_same_modes_between_the_nodes(name, folder):
    import vtkmodules.vtkIOXML as xml
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import reference

    spectrum = RESULTS[name]()
    spectrum.save(folder / "modes.vtu")
    reader = xml.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(folder / "modes.vtu"))
    reader.Update()
    read = reader.GetOutput()
    assert read.GetNumberOfCells() == spectrum._grid.total_cells
    assert np.array_equal(vtk_to_numpy(read.GetFieldData().GetArray("eigenvalues")), spectrum.values)
    nodal, points, values = vtk_to_numpy(read.GetPointData().GetArray(f"mode_{len(spectrum)}")), [], []
    for number in range(read.GetNumberOfCells()):
        cell = read.GetCell(number)
        point, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.29, 0.37], point, weights)
        points.append(point[: spectrum._grid.gdim])
        values.append(weights @ nodal[[cell.GetPointId(i) for i in range(len(weights))]])
    assert values == pytest.approx(spectrum.evaluate(points)[-1], abs=1e-9)


def assert_same(loaded, spectrum):
    for name in (
        "values",
        "errors",
        "lower",
        "upper",
        "converged",
        "reason",
        "method",
        "dofs",
        "history",
        "seconds",
    ):
        assert np.array_equal(getattr(loaded, name), getattr(spectrum, name))
    points = np.random.default_rng(0).uniform(0, 0.7, (30, spectrum._grid.gdim))
    assert loaded.evaluate(points) == pytest.approx(spectrum.evaluate(points), abs=1e-11)


@pytest.mark.parametrize("name", PARALLEL)
def test_a_saved_result_loads_whole(name, folder):
    spectrum = RESULTS[name]()
    spectrum.save(folder / "result.femeig")
    assert_same(load(folder / "result.femeig"), spectrum)


def test_a_result_of_two_ranks_loads_on_one(tmp_path):
    script = (
        "from fem_eig import *; s = solve(Problem(box([[0, 2], [0, 1]])), 2, tol=1e-7)\n"
        f"s.save('{tmp_path}/two.femeig'); v = s.evaluate([0.3, 0.4]).tolist()\n"
        "if s._grid.comm.rank == 0: print(v)"
    )
    run = python("-c", script, ranks=2)
    assert load(tmp_path / "two.femeig").evaluate([0.3, 0.4]) == pytest.approx(
        json.loads(run.stdout), abs=1e-12
    )


@pytest.mark.parallel
def test_format_1_still_opens_and_serves_as_a_start():
    saved = load(SAVED / "lshape-format-1.femeig")
    assert saved.values == pytest.approx([9.6397238, 15.1972519, 2 * np.pi**2], rel=1e-3)
    assert np.all((saved.lower < saved.values) & (saved.values <= saved.upper))
    # The third mode is sin(pi x) sin(pi y) on three unit squares.
    assert abs(saved.evaluate([0.5, 0.5])[2]) == pytest.approx(2 / np.sqrt(3), rel=1e-3)
    again = solve(Problem(polygon(LSHAPE)), 3, tol=1e-3, start=saved)
    assert_meets(again, [9.63972384402195, 15.1972519264543, 2 * np.pi**2], 1e-3)
    assert [step["dofs"] for step in again.history] == [saved.dofs]


def test_the_text_formats_keep_their_fields(tmp_path):
    saved = load(SAVED / "lshape-format-1.femeig")
    for name in ("lshape-format-1.csv", "lshape-format-2.json"):
        saved.save(tmp_path / name)
        assert (tmp_path / name).read_text() == (SAVED / name).read_text()
    first, second = (json.loads((SAVED / f"lshape-format-{n}.json").read_text()) for n in (1, 2))
    assert second == first | {"format": 2, "frequencies": (np.sqrt(saved.values) / (2 * np.pi)).tolist()}


@pytest.mark.parallel
def test_the_ranks_write_one_sound_zip_and_check_it_together(folder):
    spectrum, path = solve(unit_box(2, 3), 2, degree=2), folder / "result.femeig"
    spectrum.save(path)
    with zipfile.ZipFile(path) as archive:
        assert archive.testzip() is None
        modes = archive.getinfo("modes.npy")
    assert len(np.load(path)["modes"]) == spectrum.dofs
    comm.barrier()
    if comm.rank == 0:
        data = bytearray(path.read_bytes())
        data[modes.header_offset + modes.file_size] ^= 1
        path.write_bytes(data)
    comm.barrier()
    with pytest.raises(InputError, match=r"modes\.npy"):
        load(path)


def test_damaged_and_future_files_are_refused(tmp_path):
    data = (SAVED / "lshape-format-1.femeig").read_bytes()
    middle = len(data) // 2
    for name, damaged in {
        "cut": data[:middle],
        "flipped": data[:middle] + b"oops" + data[middle + 4 :],
        "renamed": b"subdomains.npx".join(data.rsplit(b"subdomains.npy", 1)),
        "empty": b"",
    }.items():
        (tmp_path / name).write_bytes(damaged)
        with pytest.raises(InputError, match="not a whole"):
            load(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "future.femeig", "w") as archive:
        archive.writestr("spectrum.json", '{"format": 99}')
    with pytest.raises(InputError, match="Upgrade"):
        load(tmp_path / "future.femeig")


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".csv", ".vtu", ".femeig"])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(suffix, folder, monkeypatch):
    spectrum, path = solve(unit_box(1), 2), folder / f"kept{suffix}"
    spectrum.save(path)
    before = path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space"):
        solve(unit_box(1), 3).save(path)
    comm.barrier()
    assert list(folder.iterdir()) == [path]
    assert path.read_bytes() == before
