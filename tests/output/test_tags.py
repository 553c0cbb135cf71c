"""The user's tags on the refined mesh, the modes' names, and both in files."""

import stat
import zipfile
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from known import comm, integral, unit_box

from fem_eig import Problem, load, solve
from fem_eig.output.tags import TagTable

SAVED = Path(__file__).parent.parent / "saved"


def tagged_square():
    """Regions 30 and 7 meet at x = 1/4. The side y = 1 is 12, and the line between the regions is -5."""
    msh = mesh.create_unit_square(comm, 4, 2)
    left = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.26)
    cells = np.arange(msh.topology.index_map(2).size_local + msh.topology.index_map(2).num_ghosts)
    cell_tags = mesh.meshtags(msh, 2, cells, np.where(np.isin(cells, left), 30, 7).astype(np.int32))
    top = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[1], 1))
    facets = np.union1d(top, mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.25)))
    facet_tags = mesh.meshtags(msh, 1, facets, np.where(np.isin(facets, top), 12, -5).astype(np.int32))
    return Problem((msh, cell_tags, facet_tags))


def assert_tagged(spectrum):
    u = spectrum.functions[0]
    msh, facets = u.function_space.mesh, spectrum.facet_tags
    dx, ds = ufl.Measure("dx", msh, subdomain_data=spectrum.cell_tags), ufl.ds(msh, subdomain_data=facets)
    assert integral(u**2 * dx(30)) == pytest.approx(1 / 4 - 1 / (2 * np.pi), rel=1e-3)
    assert integral(ufl.SpatialCoordinate(msh)[1] * ds(12)) == pytest.approx(1)
    assert set().union(*comm.allgather(facets.values.tolist())) == {12, -5}
    inner = facets.find(-5)
    assert comm.allreduce(
        msh.h(1, inner[inner < msh.topology.index_map(1).size_local]).sum()
    ) == pytest.approx(1)
    assert [each.name for each in spectrum.functions] == ["mode_1", "mode_2"]


@pytest.mark.parallel
def test_tags_follow_refinement_and_are_saved(folder):
    spectrum = solve(tagged_square(), 2, degree=3, refinements=1)
    assert_tagged(spectrum)
    spectrum.save(folder / "tagged.femeig")
    assert_tagged(load(folder / "tagged.femeig"))


def test_format_2_still_opens():
    saved = load(SAVED / "tagged-format-2.femeig")
    assert_tagged(saved)
    assert saved.boundaries == {"ymax": (12,)}


def test_format_1_has_no_tags():
    saved = load(SAVED / "lshape-format-1.femeig")
    assert (saved.cell_tags, saved.facet_tags, saved.regions) == (None, None, {})


def test_a_vtu_holds_the_tags(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    solve(tagged_square(), 1, degree=1, refinements=1).save(tmp_path / "modes.vtu")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "modes.vtu"))
    reader.Update()
    read = reader.GetOutput()
    vertices = vtk_to_numpy(read.GetCells().GetConnectivityArray()).reshape(-1, 3)
    x, y, _ = np.moveaxis(vtk_to_numpy(read.GetPoints().GetData())[vertices], 2, 0)
    cell_tags, facet_tags = (
        vtk_to_numpy(read.GetCellData().GetArray(n)) for n in ("cell_tags", "facet_tags")
    )
    assert np.array_equal(cell_tags, np.where(x.max(axis=1) < 0.26, 30, 7))
    assert np.array_equal(facet_tags == 12, y.sum(axis=1, keepdims=True) - y > 1.99)


def test_groups_that_have_only_names_get_free_numbers():
    groups = {"steel": {0, 1}, "hot": {1, 2}, "all": {0, 1, 2, 3}, 4: {3}, "xmin": {5}}
    table = TagTable.from_groups({key: frozenset(labels) for key, labels in groups.items()})
    assert table.look_up(np.arange(6), -1).tolist() == [5, 6, 7, 4, -1, -1]
    assert table.names == {"steel": [5, 6], "hot": [6, 7], "all": [4, 5, 6, 7]}


def test_a_window_keeps_its_names_and_its_hertz_in_a_file_that_unzips_readable(tmp_path):
    spectrum = solve(unit_box(1), interval_hz=(1.2, 2.2))
    spectrum.save(tmp_path / "window.femeig")
    loaded = load(tmp_path / "window.femeig")
    assert [u.name for u in loaded.functions] == ["mode_3", "mode_4"]
    assert (str(loaded), loaded.boundaries) == (str(spectrum), {"xmin": (1,), "xmax": (2,)})
    with zipfile.ZipFile(tmp_path / "window.femeig") as archive:
        assert {stat.filemode(each.external_attr >> 16) for each in archive.infolist()} == {"-rw-r--r--"}
