"""The demos of sweeps and self-consistent loops give what they claim."""

import re
import runpy

import pytest
from launching import ROOT


def test_the_condensate_agrees_with_the_radial_equation():
    demo = runpy.run_path(str(ROOT / "demos" / "gross_pitaevskii.py"))
    spectrum, _ = demo["solve_self_consistently"](tol=1e-3)
    assert spectrum.values == pytest.approx([demo["solve_radially"]()], rel=2e-3)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
def test_each_mode_is_followed_through_its_crossings(capsys):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    runpy.run_path(str(ROOT / "demos" / "notebooks" / "crossings.py"))
    text = capsys.readouterr().out
    plt.close("all")
    assert float(re.search(r"overlap: (\S+)", text)[1]) > 0.99
    assert float(re.search(r"difference: (\S+)", text)[1]) < 1e-5
