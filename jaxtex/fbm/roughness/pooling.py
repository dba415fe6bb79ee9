"""One set of statistics for a region, from those of its part in each slice."""

from collections.abc import Sequence

import numpy as np

from jaxtex.data.status import UNUSABLE, Status
from jaxtex.fbm.roughness.reduction import Statistics
from jaxtex.fbm.roughness.rings import ANGLES, UNSEEN_RINGS, alias_terms

_USUAL_EXPONENT = 3.0  # of the spectrum. It only sets weights, and bridges the small gaps between the parts' rings


def pool(parts: Sequence[Statistics], rings: int) -> Statistics:
    """The parts count as independent samples of one field. They may have any number of seen rings up to `rings`."""
    blank = _blank(rings)
    usable = [_padded(part, blank) for part in parts if not part.status & UNUSABLE.value]
    if not usable:
        return blank._replace(status=np.int32(max((part.status for part in parts), default=Status.MISSING)))
    if len(usable) == 1:
        return usable[0]
    each = Statistics(*map(np.stack, zip(*usable, strict=True)))
    # Where a window leaks much power into a ring, that ring says less.
    weights = _shares(each.counts / (each.mixing * each.wavenumbers[:, None] ** -_USUAL_EXPONENT).sum(2).clip(1e-30))
    mixing = weights[..., None] * each.mixing
    by_source = _shares(mixing.sum(1))
    wavenumbers = np.exp((by_source * np.log(each.wavenumbers)).sum(0))
    scale, sizes = each.scale.max(), _shares(each.counts.sum(1))
    return Statistics(
        power=(weights * each.power * (each.scale[:, None] / scale) ** 2).sum(0),
        counts=each.counts.sum(0),
        mixing=(mixing * (wavenumbers / each.wavenumbers[:, None]) ** _USUAL_EXPONENT).sum(0),
        wavenumbers=wavenumbers,
        aliases=(by_source[:, None] * each.aliases).sum(0),
        folds=(by_source[:, None] * each.folds).sum(0),
        sectors=(_shares(each.sector_counts) * each.sectors).sum(0),
        sector_counts=each.sector_counts.sum(0),
        footprint=each.footprint.max(0),
        scale=scale,
        sparsity=np.average(each.sparsity, weights=sizes * (each.scale / scale) ** 2),
        status=np.int32(0),
    )


def _shares(weights: np.ndarray) -> np.ndarray:
    """Equal where all are 0."""
    weights = weights + (weights.sum(0) == 0)
    return weights / weights.sum(0)


def _blank(seen: int) -> Statistics:
    every = seen + UNSEEN_RINGS
    return Statistics(
        power=np.ones(seen),
        counts=np.zeros(seen),
        mixing=np.zeros((seen, every)) + np.eye(seen, every),
        wavenumbers=np.ones(every),
        aliases=np.zeros((len(alias_terms(1.0, np.log)), every)),
        folds=np.zeros((2, every)),
        sectors=np.ones((seen, len(ANGLES))),
        sector_counts=np.zeros((seen, len(ANGLES))),
        footprint=np.zeros(seen),
        scale=np.float64(1),
        sparsity=np.float64(1),
        status=np.int32(0),
    )


def _padded(part: Statistics, blank: Statistics) -> Statistics:
    fields = [np.array(field) for field in blank]
    for whole, own in zip(fields, part, strict=True):
        whole[tuple(map(slice, np.shape(own)))] = own
    return Statistics(*fields)
