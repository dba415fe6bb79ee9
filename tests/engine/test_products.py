import jax
import numpy as np
import pytest

from jaxtex.engine.products import first_axis_sum, times_matrix


@pytest.mark.parametrize("batch", [(), (5,), (3, 0), (2, 3, 4)])
def test_products_equal_numpys_and_keep_the_type_of_the_values(batch):
    random = np.random.default_rng(0)
    values, matrix = random.normal(size=(*batch, 7)).astype("f4"), random.normal(size=(7, 2))
    with jax.enable_x64(True):
        found = times_matrix(values, matrix)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, values @ matrix, atol=1e-5)
    np.testing.assert_allclose(first_axis_sum(values), values.sum(0), atol=1e-5)
