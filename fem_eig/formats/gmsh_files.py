"""gmsh's .msh, which gmsh itself reads in a worker; and taking cells and groups out of a gmsh model."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents, Membership, damaged, listed
from fem_eig.formats.elements import gmsh_element
from fem_eig.formats.text import cleaned, decoded, scratch_copy
from fem_eig.formats.worker import WorkerError, parser
from fem_eig.geometry.gmsh_model import Nodes

type Entity = tuple[int, int]
"""Its dimension and its number."""

KINDS = ("Point", "Curve", "Surface", "Volume")

_SAVE_ALL = (
    "gmsh saves only the physical groups once there are any: add a Physical {} or set Mesh.SaveAll = 1."
)


def physical_groups(gmsh: Any) -> dict[Entity, Membership]:
    """Return the group names and numbers of each entity that is in some physical group."""
    groups: dict[Entity, Membership] = {}
    for dim, number in gmsh.model.getPhysicalGroups():
        keys = _keys(gmsh, dim, number)
        for tag in gmsh.model.getEntitiesForPhysicalGroup(dim, number).tolist():
            groups[dim, tag] = groups.get((dim, tag), frozenset()) | keys
    return groups


def _keys(gmsh: Any, dim: int, number: int) -> Membership:
    return frozenset({number, gmsh.model.getPhysicalName(dim, number).strip() or number})


def entity_blocks(
    gmsh: Any, nodes: Nodes, groups: Callable[[Entity], Membership]
) -> dict[Entity, list[Block]]:
    """Return the elements of every entity of gmsh's model, in the groups that `groups` gives it."""
    elements = {
        kind: gmsh_element(gmsh.model.mesh.getElementProperties(kind))
        for kind in gmsh.model.mesh.getElementTypes()
    }
    blocks = {}
    for entity in gmsh.model.getEntities():
        kinds, _, tags = gmsh.model.mesh.getElements(*entity)
        blocks[entity] = [
            Block(elements[kind], nodes.rows(each).reshape(-1, len(elements[kind].layout)), groups(entity))
            for kind, each in zip(kinds, tags)
        ]
    return blocks


def numbered(dim: int, tags: list[int]) -> str:
    """Format entities of a dimension for a message."""
    return f"{KINDS[dim].lower()}{'s' * (len(tags) > 1)} {listed(tags)}"


@contextmanager
def _opened(data: bytes, switch_tags: bool) -> Iterator[Any]:
    """Yield a worker's gmsh with a mesh loaded. `switch_tags` makes each physical group an entity."""
    # The count is alone on its line in version 2, and second of four in the text of version 4.1.
    counts = re.search(rb"\$Elements\s+(?:\d+ +(\d+) +\d+ +\d+|(\d+))\r?\n", data)
    declared = int(counts[1] or counts[2]) if counts else 0
    with scratch_copy(data, ".msh") as copy, parser() as worker:
        gmsh = worker.fresh_gmsh()
        worker.allow_for(data)
        try:
            gmsh.option.setNumber("Mesh.SwitchElementTags", int(switch_tags))
            gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
            gmsh.open(str(copy))
            found = sum(map(len, gmsh.model.mesh.getElements()[1]))
            if found < declared:
                raise WorkerError(f"only {found} of its {declared} elements were read")
            if not switch_tags:
                _unpartition(gmsh)
            yield gmsh
            gmsh.clear()
        except WorkerError as error:
            raise damaged("a gmsh mesh", str(error).replace(str(copy), "it")) from None


def _unpartition(gmsh: Any) -> None:
    """Join the partitions of a mesh of version 4, and refuse a file that has only some of them."""
    if count := gmsh.model.getNumberOfPartitions():
        tdim = gmsh.model.getDimension()
        meshed = [
            each for each in gmsh.model.getEntities(tdim) if len(gmsh.model.mesh.getElementTypes(*each))
        ]
        present = {int(number) for each in meshed for number in gmsh.model.getPartitions(*each)}
        if len(present) == 1 < count:
            raise InputError(
                f"It holds one of {count} partitions. Save them all, with Mesh.PartitionSplitMeshFiles = 0."
            )
        gmsh.model.mesh.unpartition()


def _contents(gmsh: Any, groups: Callable[[Entity], Membership]) -> Contents:
    nodes = Nodes(gmsh)
    blocks = entity_blocks(gmsh, nodes, groups)
    contents = Contents(nodes.points, [block for each in blocks.values() for block in each])
    dim = max((dim for dim, _ in blocks), default=0)
    unmeshed = [tag for (own, tag), each in blocks.items() if own == dim and not each]
    if unmeshed and all(block.element.dim < dim for block in contents.blocks):
        raise InputError(
            f"It has no cells in its {numbered(dim, unmeshed)}. Mesh the model in {dim}-D; "
            + _SAVE_ALL.format(KINDS[dim])
        )
    if unmeshed:
        contents.doubts.append(
            f"The domain leaves out {numbered(dim, unmeshed)}, for which the file has no cells. "
            + _SAVE_ALL.format(KINDS[dim])
        )
    return contents


def read_gmsh(file: Path) -> Contents:
    """Read a mesh of version 2 or 4, text or binary, whole or in partitions."""
    data = file.read_bytes().removeprefix(codecs.BOM_UTF8)
    if not re.match(rb"\$MeshFormat\s+\S+ 1 ", data):
        data = b"\n".join(filter(None, map(bytes.strip, cleaned(data).split(b"\n")))) + b"\n"
        data = re.sub(rb"(?s)\A\$Comments.*?\$EndComments\n", b"", data)
    # gmsh would run anything else as a script.
    header = re.match(rb"\$MeshFormat\s+([24])\S*\s+[01]\s", data)
    if header is None:
        raise InputError(
            "It does not begin with the $MeshFormat header of a gmsh mesh, so it is truncated or something "
            "else. Save it from gmsh in version 2.2 or 4.1; a gmsh script must be named .geo."
        )
    if b"$EndElements" not in data or not re.search(rb"\$End\w+\s*\Z", data[-200:]):
        raise InputError("It is truncated: it ends before its last section does. Save or copy it again.")
    names = re.compile(rb"(?s)\$PhysicalNames.*?\$EndPhysicalNames")
    data = names.sub(lambda section: decoded(section[0]).encode(), data, count=1)
    # Version 2 has a group for each element, which gmsh would spread over the element's whole entity.
    by_element = header[1] == b"2"
    with _opened(data, switch_tags=by_element) as gmsh:
        if by_element:
            return _contents(gmsh, lambda entity: _keys(gmsh, *entity) if entity[1] else frozenset())
        groups = physical_groups(gmsh)
        return _contents(gmsh, lambda entity: groups.get(entity, frozenset()))
