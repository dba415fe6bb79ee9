"""Where the descents begin: the best of each kind of spectrum in a dictionary, scored on a few bands of cosines."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma.fitting.batched import coordinates
from jaxtex.carma.fitting.batched.closed_form import horner
from jaxtex.carma.fitting.batched.cosines import indices
from jaxtex.carma.fitting.parameters import Layout

_BANDS = 32  # along each axis; scoring on so few costs next to nothing
_ROUNDS = 3  # in which the two axes whiten each other
# Slow, middling and fast, in radians a pixel.
_ZEROS = np.array([[0.03, 0.07, 0.14, 0.25], [0.4, 0.6, 0.9, 1.3], [2, 3, 5, 15]])


class Dictionary(NamedTuple):
    points: Float[np.ndarray, "2 kind entry 3"]
    weights: Float[np.ndarray, "2 band kind entry"]  # one over the spectrum, with a geometric mean of 1
    bands: tuple[Float[np.ndarray, "band cosine"], ...]


def _poles() -> np.ndarray:
    """(kind, entry, 2): u and v."""
    slow, fast = np.meshgrid(np.geomspace(0.01, 1, 8), np.geomspace(0.1, 1, 6))
    faster = np.meshgrid(np.geomspace(0.01, 2, 12), np.geomspace(1.5, 6, 4))
    fastest = np.meshgrid(np.geomspace(0.01, 2, 24), [15, 60])
    kinds = [(a + b, a * b) for a, b in ((slow, fast), faster, fastest)]
    for low, high in ((0.1, 0.9), (1.0, 1.9), (2.05, 2.95)):
        damping, frequency = np.meshgrid(np.geomspace(0.05, 1.6, 6), np.linspace(low, high, 8))
        kinds.append((2 * damping, damping**2 + frequency**2))
    return np.array([np.stack(kind, -1).reshape(-1, 2) for kind in kinds])


@lru_cache(16)
def dictionary(layout: Layout, shape: tuple[int, int]) -> Dictionary:
    u, v = np.moveaxis(_poles()[:, None, :, None], -1, 0)
    entries = np.stack(np.broadcast_arrays(u, v / (u**2 / 4 + np.pi**2), _ZEROS[:, None]), -1)
    free = coordinates.box_of(layout).free[:, None, None]
    points = coordinates.from_layout(np.log(entries)).reshape(len(u) * len(_ZEROS), -1, 3) * free
    bands = tuple(map(_bands, shape))
    counts = np.stack([members.sum(1) for members in bands])
    totals = [members @ indices(length).ravel() / length for members, length in zip(bands, shape, strict=True)]
    squared = (2 - 2 * np.cos(np.pi * np.stack(totals) / np.maximum(counts, 1)))[:, None, None]
    a, b = (horner(part, squared) for part in coordinates.models_at(points, free, layout.aperture).polynomials)
    mean_log = np.einsum("akeb,ab->ake", np.log(a / b), counts / counts.sum(1, keepdims=True))
    # A lower order makes some kinds equal. All but the first are scored so badly that they are not tried.
    repeated = np.tril((points[:, :, None] == points[:, None]).all((3, 4)), -1).any(2)
    weights = np.moveaxis(a / b * np.exp(10 * repeated[..., None] - mean_log)[..., None], -1, 1)
    return Dictionary(points, np.ascontiguousarray(weights, np.float32), bands)


def _bands(length: int) -> np.ndarray:
    """They widen with the frequency, since the spectra of images change fastest near 0."""
    steps = np.arange(_BANDS + 1)
    edges = steps + np.round(max(length - _BANDS, 0) * (steps / _BANDS) ** 2.5)
    index = indices(length).ravel()
    return ((edges[:-1, None] <= index) & (index < np.minimum(edges[1:], length)[:, None])).astype(float)


def ranked_starts(squares: Array, words: Dictionary) -> tuple[Float[Array, "2 kind 3"], Float[Array, "2 kind"]]:
    """The best entry of each kind, in order of merit, and by how much its −ln L a pixel exceeds that of the first."""
    power = words.bands[0] @ squares @ words.bands[1].T
    power, weights = jnp.stack([power, power.T]).astype(np.float32), words.weights.reshape(2, _BANDS, -1)

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each axis is scored after the other has been whitened by its best entry so far."""
        spectra = (power * state[0][::-1, None]).sum(-1)
        scores = jnp.einsum("ab,abe->ae", spectra, weights, precision="highest")
        return jnp.take_along_axis(weights, scores.argmin(1)[:, None, None], 2)[..., 0], scores

    flat = np.ones((2, _BANDS), np.float32), np.zeros((2, weights.shape[-1]), np.float32)
    scores = jax.lax.fori_loop(0, _ROUNDS, improve, flat)[1].reshape(words.points.shape[:3])
    entries = scores.argmin(-1) + scores.shape[-1] * np.arange(scores.shape[1])
    best, entries = jax.lax.sort((scores.min(-1), entries))
    return jnp.take_along_axis(words.points.reshape(2, -1, 3), entries[..., None], 1), jnp.log(best / best[:, :1]) / 2
