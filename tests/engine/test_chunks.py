import jax.numpy as jnp
import numpy as np
import pytest

from jaxtex.engine import as_items, map_items


@pytest.mark.parametrize("batch", [(), (1,), (7,), (3, 4)])
@pytest.mark.parametrize("chunk_size", [1, 4, 50])
def test_every_item_arrives_in_order_in_chunks_of_one_shape(batch, chunk_size):
    images = np.random.default_rng(0).normal(size=(*batch, 5, 6))

    def kernel(pixels, positions):
        assert pixels.shape == (chunk_size, 5, 6)
        return {"row": jnp.asarray(pixels)[:, 0], "position": positions}

    result = map_items(kernel, as_items(images), chunk_size=chunk_size)
    np.testing.assert_array_equal(result["row"], images[..., 0, :])  # so float64 held in every thread
    np.testing.assert_array_equal(result["position"], np.arange(images.size // 30).reshape(batch))


def test_an_error_in_a_chunk_reaches_the_caller():
    def kernel(pixels, positions):
        return {"value": np.array([1 // (int(positions[0]) - 3)])}

    with pytest.raises(ZeroDivisionError):
        map_items(kernel, as_items(np.zeros((9, 5, 5))), chunk_size=1)


def test_progress_goes_to_standard_error(capsys):
    map_items(lambda _, positions: {"position": positions}, as_items(np.zeros((9, 5, 5))), chunk_size=4, progress=True)
    printed = capsys.readouterr()
    assert "9/9 images" in printed.err
    assert not printed.out
