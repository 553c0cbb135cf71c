"""The demos of sweeps and self-consistent loops give what they claim."""

import re
import runpy

import pytest
from launching import ROOT


def printed_by(name, capsys):
    runpy.run_path(str(ROOT / "demos" / name), run_name="__main__")
    return capsys.readouterr().out


def test_the_condensate_agrees_with_the_radial_equation(capsys):
    assert float(re.search(r"difference: (\S+)", printed_by("gross_pitaevskii.py", capsys))[1]) < 3e-6


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
def test_each_mode_is_followed_through_its_crossings(capsys):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    text = printed_by("notebooks/crossings.py", capsys)
    plt.close("all")
    assert float(re.search(r"overlap: (\S+)", text)[1]) > 0.99
    assert float(re.search(r"difference: (\S+)", text)[1]) < 1e-5
