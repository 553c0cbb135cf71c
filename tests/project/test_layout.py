"""Imports point down the list in docs/architecture.md."""

import ast

from launching import ROOT

LAYERS = [
    *["__main__", "cli", "gallery", "driver", "bounds", "adaptivity", "methods", "spectrum", "output"],
    *["algebra", "discretisation", "problem", "physics", "coefficients", "formats", "geometry"],
    *["runtime", "options", "errors"],
]


def test_imports_point_down():
    upward = set()
    for file in (ROOT / "fem_eig").rglob("*.py"):
        layer = file.relative_to(ROOT / "fem_eig").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())) if layer != "__init__" else []:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fem_eig."):
                other = node.module.split(".")[1]
                if LAYERS.index(other) < LAYERS.index(layer):
                    upward.add((layer, other))
    assert upward == set()
