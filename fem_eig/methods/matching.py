"""Combining the spectra of several meshes, whose modes may differ in order and mix with each other."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from fem_eig.runtime.parallel import Array

_MIXED = (0.01, 0.1, 0.3)
"""How much two modes may mix and still be kept apart. On a coarse mesh the least may chain them all."""

_SAME_SPAN = 0.95
"""The least cosine of the principal angles between a cluster's modes on two meshes: about 18 degrees."""


@dataclass
class HalvedSpectrum:
    """The spectrum of a mesh with one spacing halved."""

    values: Array
    overlaps: Array
    """(base mode, mode): inner products of the normalised modes."""


def extrapolate(
    base: Array, others: list[HalvedSpectrum], count: int, is_all: bool
) -> tuple[Array, Array] | None:
    """Find the lowest eigenpairs of (4 sum H_i - (4p - 3) H_0) / 3. It does not communicate.

    H_i is mesh i's operator on a cluster of modes, in the base mesh's basis. Its entries have an expansion in
    the spacings even where its eigenvalues, which cross, have none. For a simple eigenvalue it is that value.

    Args:
        base: (base mode,) the values on the base mesh, ascending.
        others: The spectra of the p meshes that each halve one spacing.
        count: How many are wanted.
        is_all: Whether the base mesh has no other modes.

    Returns:
        The values (count,), and their modes in terms of the base modes (base mode, count). None unless the
        modes given reach safely beyond those wanted.
    """
    attempts = (_extrapolate_clusters(base, others, count, is_all, mixed) for mixed in _MIXED)
    return next(filter(None, attempts), None)


def _extrapolate_clusters(
    base: Array, others: list[HalvedSpectrum], count: int, is_all: bool, mixed: float
) -> tuple[Array, Array] | None:
    """`extrapolate`, with a cluster made of modes that mix by more than `mixed` and may change places."""
    falls = 4 / 3 * np.abs(sum(base - other.values[: len(base)] for other in others))
    mixing = np.max([np.abs(other.overlaps) @ np.abs(other.overlaps).T for other in others], axis=0)
    close = np.abs(base - base[:, None]) <= 2 * (falls + falls[:, None]) + 1e-9 * np.ptp(base)
    clusters, labels = connected_components((mixing > mixed) & close)
    values, modes = np.full(len(base), np.inf), np.zeros((len(base), len(base)))
    for members in (np.flatnonzero(labels == cluster) for cluster in range(clusters)):
        operators = [_cluster_operator(other, members) for other in others]
        if all(H is not None for H in operators):
            combined = (
                4 * np.sum(np.array(operators), axis=0) - (4 * len(others) - 3) * np.diag(base[members])
            ) / 3
            values[members], modes[np.ix_(members, members)] = np.linalg.eigh(combined)
    chosen = np.argsort(values, kind="stable")[:count]
    top = values[chosen[-1]]
    if np.isinf(top):
        return None
    lowest_reach = base - 1.5 * falls
    left_out = lowest_reach[np.isinf(values)].min(initial=np.inf)
    if not is_all:
        # A mode beyond these may vary along a coarser axis, and fall further than any of them.
        left_out = min(left_out, lowest_reach[-1] - (top - values[chosen[0]]) / 4)
    return (values[chosen], modes[:, chosen]) if left_out > top else None


def _cluster_operator(other: HalvedSpectrum, members: Array) -> Array | None:
    # The lowest, since much higher modes can take the same values at the base mesh's nodes.
    """(member, member): H_i, turned to the base modes by the nearest rotation; None if the spans differ."""
    twins = np.flatnonzero((other.overlaps[members] ** 2).sum(axis=0) > 0.5)[: len(members)]
    if len(twins) < len(members):
        return None
    left, cosines, right = np.linalg.svd(other.overlaps[np.ix_(members, twins)])
    rotation = left @ right
    return rotation * other.values[twins] @ rotation.T if cosines.min() > _SAME_SPAN else None
