"""Telling the array of group numbers from a file's other cell data."""

from fem_eig.formats.contents import listed
from fem_eig.runtime.parallel import Array

_KNOWN = (
    "gmsh:physical",
    "cell_tags",
    "cellentityids",
    "materialids",
    "medit:ref",
    "nastran:ref",
    "netgen:index",
    "attribute",
    "material",
    "su2:tag",
    "avsucd:material",
)
_NEVER = ("gmsh:geometrical", "obj:group_ids", "vtkghosttype", "vtkoriginalcellids")


def are_tags(values: Array) -> bool:
    """Tell whether an array could hold group numbers."""
    return values.dtype.kind in "iu" and values.shape[1:] in ((), (1,))


def choose_tags(names: list[str], doubts: list[str]) -> str | None:
    """Choose among integer arrays the one with a customary name, or the only one; else add a warning."""
    candidates = {name.lower(): name for name in names if name.lower() not in _NEVER}
    for name in _KNOWN:
        if name in candidates:
            return candidates[name]
    if len(candidates) > 1:
        doubts.append(
            f"It has several arrays of integers ({listed(candidates.values())}), so none is taken for "
            "group numbers. Name the right one cell_tags."
        )
        return None
    return next(iter(candidates.values()), None)
