import numpy as np
import pytest

from jaxtex import carma
from jaxtex.carma.aliasing import axis_aliases, lowest_aliases
from jaxtex.carma.parameters import Layout


def covariance(dense, model, step):
    return model.intensity * np.outer(*(dense.matrix(axis, 12, step)[0] for axis in (model.y, model.x)))


@pytest.mark.parametrize(("step", "frequency"), [(2.5, 1.5133), (3, 1.0944)])
def test_the_aliases_in_table_1(second, step, frequency):
    lowest = carma.aliases(second, step)[0]
    assert lowest.x.poles[0] == pytest.approx(-0.2 + 1j * frequency, abs=1e-4)
    eta = (1 - 1.04) / (1 + 1.04) * (1 - 2 * np.pi / step)
    assert lowest.x.zeros == pytest.approx([-np.sqrt(abs(lowest.x.poles[0]) ** 2 * (1 + eta) / (1 - eta))])


def test_every_alias_has_the_same_samples(dense):
    random, found = np.random.default_rng(0), 0
    for _ in range(15):
        upper = -random.uniform(0.1, 0.5, 3) + 1j * random.uniform(0.5, 3, 3)
        y = carma.Axis([*upper[:2], *upper[1::-1].conj()], -random.uniform(0.5, 2, 3))
        model = carma.Model(y, carma.Axis([upper[2], -1, upper[2].conj()], -random.uniform(0.5, 2, 2)), 3.0)
        expected = covariance(dense, model, 1.7)
        for alias in carma.aliases(model, 1.7):
            found += 1
            np.testing.assert_allclose(covariance(dense, alias, 1.7), expected, atol=1e-7 * expected[0, 0])
    assert found > 15


def test_which_models_have_aliases(first):
    assert carma.aliases(carma.Model(carma.Axis([-1, -2], [-3]), first.x)) == []
    # Without a zero, only a lower frequency can fit, and it needs one.
    (alias,) = carma.aliases(carma.Model(carma.Axis([-1]), carma.Axis([-0.2 + 4j, -0.2 - 4j])))
    assert alias.x.order == (2, 1)
    assert alias.x.poles[0].imag == pytest.approx(2 * np.pi - 4)
    assert [len(carma.aliases(first, 2.5, folds=folds)) for folds in (1, 2)] == [2, 4]


@pytest.mark.parametrize("orders", [((2, 1), (2, 0)), ((1, 0), (3, 2))], ids=str)
def test_the_lowest_alias_of_a_batch_is_the_first_of_the_list(orders):
    layout = Layout(orders)
    random = np.random.default_rng(0)
    roots = layout.roots(random.uniform(-1.5, 0, (40, len(layout.free))) + np.append(np.indices((2, 2, 4))[1], 0) * 1.5)
    lowest = lowest_aliases(roots, layout)
    assert 0 < np.isfinite(lowest).any((1, 2)).sum() < len(roots)
    for each, found in zip(roots, lowest, strict=True):
        for (poles, zeros), (p, q), row in zip(each, orders, found, strict=True):
            listed = axis_aliases(carma.Axis(poles[:p], zeros[:q]), 1.0)
            np.testing.assert_allclose(row[:p], listed[0][0].poles.imag if listed else np.nan)
