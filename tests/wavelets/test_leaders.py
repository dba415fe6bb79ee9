import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

from jaxtex import InputError
from jaxtex.wavelets import filter_bank, leader_shapes, leaders, transform_step

pytestmark = pytest.mark.usefixtures("float64")
fast_leaders = jax.jit(leaders, static_argnums=(1, 2))


def slow_filter(values, taps, delay):
    """The defining sums along axis 0. Anything that reaches past the border becomes NaN."""

    def at(index):
        return values[index] if 0 <= index < len(values) else np.full_like(values[0], np.nan)

    outputs = range(len(values) // 2 + 1)
    low = [sum(tap * at(2 * (k - delay) + i) for i, tap in enumerate(taps)) for k in outputs]
    high = [sum((-1) ** i * tap * at(2 * (k + delay) + 1 - i) for i, tap in enumerate(taps)) for k in outputs]
    return np.array(low), np.array(high)


def slow_leaders(image, name, levels):
    taps, delay = pywt.Wavelet(name).rec_lo, filter_bank(name).delay
    result, finer = [], None
    for scale in range(1, levels + 1):
        low, *details = (
            quarter.T for half in slow_filter(image, taps, delay) for quarter in slow_filter(half.T, taps, delay)
        )
        largest = np.abs(details).max(0) / 2**scale
        leader = np.full_like(largest, np.nan)
        cells = [cell for cell in np.ndindex(largest.shape) if np.isfinite(largest[cell])]
        for y, x in cells if finer is not None else []:
            largest[y, x] = np.maximum(largest[y, x], finer[2 * y + delay :, 2 * x + delay :][:2, :2].max())
        for y, x in cells:
            if y > 0 and x > 0:
                leader[y, x] = largest[y - 1 : y + 2, x - 1 : x + 2].max()
        kept = np.isfinite(leader)
        result.append(leader[np.ix_(kept.any(1), kept.any(0))])
        image, finer = low[delay:, delay:], largest
    return result


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("haar", (33, 40)),
        ("db2", (64, 64)),
        ("db2", (67, 141)),
        ("db5", (91, 100)),
        ("sym4", (80, 75)),
        ("coif2", (99, 131)),
    ],
)
def test_leaders_match_the_definition(name, shape):
    images = np.random.default_rng(0).normal(size=(2, 1, *shape))
    shapes = leader_shapes(shape, filter_bank(name))
    fast = fast_leaders(images, filter_bank(name), len(shapes))
    assert len(shapes) >= 2
    for ours, slow, expected_shape in zip(fast, slow_leaders(images[1, 0], name, len(shapes)), shapes, strict=True):
        assert slow.shape == expected_shape
        np.testing.assert_allclose(ours[1, 0], slow, rtol=1e-9)


@pytest.mark.parametrize(("name", "shape"), list(itertools.product(["db2", "sym5"], [(40, 51), (45, 150)])))
def test_one_level_matches_pywavelets(name, shape):
    image, bank = np.random.default_rng(1).normal(size=shape), filter_bank(name)
    approximation, details = transform_step(jnp.asarray(image), bank)
    expected, expected_details = pywt.dwt2(image, name, mode="zero")
    border = len(bank.low) // 2 - 1
    low, high = border + bank.first_detail - bank.delay, border + bank.first_detail - bank.high_delay
    for ours, theirs, (top, left) in zip(
        [approximation, *details],
        [expected, *expected_details],
        [(border, border), (high, low), (low, high), (high, high)],
        strict=True,
    ):
        np.testing.assert_allclose(abs(ours), abs(theirs[top:, left:][: ours.shape[0], : ours.shape[1]]), atol=1e-10)


@pytest.mark.parametrize(("side", "expected"), [(64, [28, 11, 3]), (512, [252, 123, 59, 27, 11, 3])])
def test_leader_counts(side, expected):
    assert leader_shapes((side, side), filter_bank("db2")) == [(count, count) for count in expected]


@pytest.mark.parametrize("name", ["db2", "db8", "sym8", "coif3"])
def test_the_leaders_of_a_spike_grow_no_smaller_than_their_children(name):
    image, bank = np.zeros((256, 256)), filter_bank(name)
    image[128, 128] = 1
    fine, coarse = fast_leaders(image, bank, 2)
    assert coarse.max() >= fine.max() > 0
    # The spike stays in the middle, which it would not if low and high pass were misaligned.
    for values in (fine, coarse):
        rows = np.asarray(values).sum(1)
        assert abs(np.average(np.arange(len(rows)), weights=rows) - (len(rows) - 1) / 2) < 2.5


def test_every_orthogonal_filter_ignores_a_constant():
    names = [name for name in pywt.wavelist(kind="discrete") if pywt.Wavelet(name).orthogonal]
    assert len(names) > 70
    for name in names:
        bank = filter_bank(name)
        assert abs(sum(bank.high)) < 1e-15
        assert min(bank.delay, bank.high_delay) >= 0


@pytest.mark.parametrize("name", ["bior2.2", "morl", "db99", "", 2, None, ["db2"]])
def test_other_wavelets_are_refused(name):
    with pytest.raises(InputError, match="orthogonal"):
        filter_bank(name)
