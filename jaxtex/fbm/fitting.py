"""From images to H, in pure JAX: `fit`, `statistics`, and the two programs that the verbs run."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.data import arguments
from jaxtex.data.status import UNUSABLE, Status
from jaxtex.engine.programs import program
from jaxtex.errors import InputError
from jaxtex.fbm import instrument, posterior
from jaxtex.fbm.likelihood import (
    HIGHEST_HURST,
    LOWEST_HURST,
    Statistics,
    density,
    lowest_hurst,
    mixed,
    sources,
)
from jaxtex.fbm.posterior import TINY, K, Law, added
from jaxtex.fbm.prior import as_float
from jaxtex.fbm.reduction import reduce, tile_for
from jaxtex.fbm.response import Bank, Optics, bank_for
from jaxtex.fbm.rings import RINGS, SMALLEST_SIDE, SOURCES, STEPS, Spectrum, Values

FEWEST_RINGS = 3  # an octave of long waves
LARGEST_HURST_SD = 0.5  # two of them span all of 0 to 1
_LARGEST_SPARSITY = 15  # a few pixels then hold over nine tenths of the power
_UNEVEN_GAIN = 0.15  # the share of ln(gain) by which an instrument may act differently on another part of its scene
_LONGEST_GRAIN = 2.6  # ln of an anisotropy that the sectors no longer resolve
_FAINTEST_BLUR = 0.2  # in pixels. Less is no more than a slight error of H
_LIKELY = math.log(0.5)
_BANK_BYTES = 2**26  # that are kept between calls
_ANGLES = ((np.arange(32) + 0.5) * np.pi / 32).astype(np.float32)
_SECTORS = np.maximum(np.cos(2 * _ANGLES - np.arange(4, dtype=np.float32)[:, None] * np.pi / 2), 0) ** 2


class Roughness(NamedTuple):
    """The variables of `estimate`, with lengths in pixels."""

    hurst: Values
    hurst_sd: Values
    amplitude: Values
    amplitude_sd: Values
    noise: Values
    noise_sd: Values
    blur: Values
    blur_sd: Values
    fractal_dimension: Values
    fractal_dimension_sd: Values
    anisotropy: Values
    anisotropy_sd: Values
    anisotropy_direction: Values
    anisotropy_direction_sd: Values
    wavelength_short_pixels: Values
    wavelength_long_pixels: Values
    aliased: Values
    status: Values
    wavelength_short: Values
    wavelength_long: Values


class Fit(NamedTuple):
    roughness: Roughness
    stats: Statistics  # as the fit weighed them
    aliased: Values  # what `log_likelihood` is to be told
    unit: Values  # of their amplitude. It is their scale, if the pixels are square
    curves: dict[str, Values]  # over rings, for a picture


class Request(NamedTuple):
    """What the user has stated. None of these numbers causes a compilation."""

    noise: Values = math.nan
    blur: Values = 0.0
    band: Values = (0.0, math.inf)


def fit(
    images: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    wavelengths: Sequence[float] | None = None,
    noise: ArrayLike | None = None,
    blur: ArrayLike | None = None,
    psf: ArrayLike | None = None,
) -> Roughness:
    """`estimate` as a pure function of images `(..., y, x)`, which works under `jit`, `vmap` and `grad`.

    The result has the variables of `estimate` as attributes, over the leading dimensions. Pixels count as square, and
    NaN marks missing ones. `wavelengths` must be Python numbers. An unusable image gets NaN and a `status`.

    >>> import jax
    >>> from jaxtex import fbm
    >>> image = fbm.simulate((64, 64), 0.7)
    >>> bool(abs(fbm.fit(image).hurst - 0.7) < 0.2)
    True
    >>> jax.grad(lambda pixels: fbm.fit(pixels).hurst)(image).shape
    (64, 64)
    """
    images = as_float(images)
    if images.ndim < 2 or 0 in images.shape[-2:]:
        raise InputError(f"fit needs images shaped (..., y, x); got shape {images.shape}.")
    images = images if mask is None else jnp.where(jnp.asarray(mask) != 0, np.nan, images)
    optics, request = stated_by(wavelengths, noise, blur, psf)
    spectra = _spectra(images.reshape(-1, *images.shape[-2:]), optics, wavelengths)
    found = fit_spectra(spectra, None, request, stated=psf is not None or blur is not None, search=wavelengths is None)
    return jax.tree.map(lambda values: values.reshape(images.shape[:-2]), found.roughness)


def statistics(
    image: ArrayLike, *, psf: ArrayLike | None = None, blur: ArrayLike | None = None, lag: ArrayLike = 1
) -> Statistics:
    """All that `log_likelihood` needs from one image, in which NaN marks missing pixels. Use `jax.vmap` for several.

    That is the power in rings of frequency, and what the holes, the taper and the instrument do to it. `psf` or `blur`
    states the instrument, and `blur=0` says that it only adds white noise. Otherwise it is read from the image, and
    the likelihood is as wide as the error bars of `estimate`. `lag` above 1 sets the step of the differences that
    flatten the spectrum, which is otherwise chosen to suit the holes.

    >>> from jaxtex import fbm
    >>> int(fbm.statistics(fbm.simulate((64, 64), 0.5)).status)
    0
    """
    image = as_float(image)
    if image.ndim != 2 or min(image.shape) < SMALLEST_SIDE:
        raise InputError(f"statistics needs one image with sides of {SMALLEST_SIDE} or more; got shape {image.shape}.")
    optics, request = stated_by(None, None, blur, psf)
    spectra = _spectra(image[None], optics if isinstance(lag, int) and lag == 1 else optics._replace(lag=lag), None)
    if psf is None and blur is None:
        return jax.tree.map(
            lambda field: field[0], fit_spectra(spectra, None, request, stated=False, search=True).stats
        )
    return _plain_statistics(spectra)


def stated_by(wavelengths: Any, noise: Any, blur: Any, psf: Any) -> tuple[Optics, Request]:
    """Numbers are checked, and traced values pass."""
    band = arguments.wavelength_band(wavelengths)
    if band is not None and band[1] < 2 * band[0]:
        raise InputError(f"wavelengths must span a factor of 2 or more; got ({band[0]:g}, {band[1]:g}).")
    if not isinstance(blur, jax.core.Tracer):
        blur = 0.0 if blur is None else float(arguments.number_within("blur", blur, 0, 100))
    if not isinstance(noise, jax.core.Tracer):
        noise = math.nan if noise is None else arguments.finite_number("noise", noise)
        if noise < 0:
            raise InputError(f"noise is a standard deviation and cannot be negative; got {noise:g}.")
    if psf is not None and np.ndim(psf := psf if isinstance(psf, np.ndarray) else as_float(psf)) != 2:
        raise InputError(f"psf must be one small image; got shape {psf.shape}.")
    ends = np.array(band or (0, math.inf), np.float32)
    return Optics(psf, blur, ends, np.ones(2, np.float32)), Request(noise, blur, ends)


def _spectra(images: Array, optics: Optics, wavelengths: Any) -> Spectrum:
    extents, square = np.full((len(images), 2), images.shape[1:], np.int32), np.ones((len(images), 2), np.float32)
    tile = tile_for(images.shape[1:], 0 if wavelengths is None else float(wavelengths[1]))
    return reduce_images(images, extents, square, fresh_bank(optics, tile=tile), tile=tile)


fresh_bank = jax.jit(bank_for, static_argnames="tile")
_bank_program = program("tile")(bank_for)
_banks: dict[Any, Bank] = {}


def kept_bank(optics: Optics, tile: tuple[int, int]) -> Bank:
    """For a verb. A bank takes longer to build than a chunk of large images takes to reduce."""
    numbers = tuple((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in jax.tree.leaves(optics))
    key = tile, numbers, jax.default_device.value
    if (bank := _banks.get(key)) is None:
        if sum(kept.sources.nbytes for kept in list(_banks.values())) > _BANK_BYTES:
            _banks.clear()
        bank = _banks[key] = _bank_program(optics, tile=tile)
    return bank


@program("tile", "single")
def reduce_images(
    images: Array, extents: Values, stretches: Values, bank: Bank, tile: tuple[int, int], single: bool = False
) -> Spectrum:
    spectra = reduce(images, stretches, bank, tile, single)
    return spectra._replace(status=jnp.where(extents.min(1) < SMALLEST_SIDE, Status.TOO_SMALL.value, spectra.status))


@jax.jit
def _plain_statistics(spectra: Spectrum) -> Statistics:
    spectrum = jax.tree.map(lambda field: field[0], spectra)
    return _as_statistics(spectrum, posterior.usable_counts(spectrum))


def _as_statistics(spectrum: Spectrum, counts: Array) -> Statistics:
    nothing, highest = jnp.zeros((), counts.dtype), jnp.sqrt(posterior.highest_floor(spectrum))
    return Statistics(
        spectrum.power, counts, spectrum.mixing, nothing, nothing, highest, spectrum.scale, spectrum.status
    )


@program("stated", "search")
def fit_spectra(spectra: Spectrum, scene: Spectrum | None, request: Request, stated: bool, search: bool) -> Fit:
    """With a `scene`, the spectra are its patches and share its instrument. `search` lets the band be narrower."""
    if scene is None:
        return jax.vmap(lambda own: _results(own, _fit_alone(own, request, stated, search), request, stated))(spectra)
    whole = _fit_alone(scene, request, stated, search)
    patch = partial(_fit_patch, scene=scene, whole=whole, stated=stated, search=search)
    return jax.vmap(lambda own: _results(own, patch(own), request, stated))(spectra)


class _Solution(NamedTuple):
    law: Law  # its H and amplitude allow for the instrument
    stats: Statistics
    density: Array  # (ring,): what the image holds, without the window's leaks
    model: Array  # the same of a plain camera
    signal: Array  # the share of a ring's power that belongs to its own waves, and is neither noise nor leak
    trust: Values  # the share of its counts that the instrument leaves
    kinds: Array  # of `Reading`


def _fit_alone(spectrum: Spectrum, request: Request, stated: bool, search: bool) -> _Solution:
    counts = posterior.usable_counts(spectrum)
    given = jnp.full(3, np.nan, counts.dtype)
    known = ~jnp.isnan(request.noise)
    floor = jnp.square(jnp.where(known, request.noise, 0) / spectrum.scale).astype(counts.dtype)
    given = given.at[2].set(jnp.where(known, floor, np.nan))
    inside = posterior.widest_band(spectrum, counts, given) if stated and search else True
    law = posterior.fit_law(spectrum, counts * inside, given, blurs=not stated)
    hurst, log_amplitude, floor, blur = law.peak
    field = density(hurst, log_amplitude, blur, law.aliased)[:RINGS]
    seen, share = posterior.unmixed_by(law, spectrum, known)
    reading = instrument.read(seen, spectrum.sectors, spectrum.sector_counts * (share * share)[:, None])
    whole, signal = seen + jnp.where(known, floor, 0), share * field / (field + floor * ~known + TINY)
    if stated:
        return _Solution(
            law, _as_statistics(spectrum, law.weights), whole, field + floor, signal, inside, reading.kinds
        )

    hurst, log_amplitude = jnp.clip(reading.law[0], LOWEST_HURST, HIGHEST_HURST), reading.law[1]
    amplitude, spreads = jnp.exp(log_amplitude), jnp.sqrt(jnp.diagonal(reading.covariance))
    altered = jnp.log(jnp.maximum(whole - floor, whole / 20) / density(hurst, log_amplitude)[:RINGS])
    blur, blur_sd = _blur(altered, counts * signal**2, reading.covariance)
    law = law._replace(
        mean=jnp.stack([hurst, amplitude, law.mean[2], blur]),
        sd=jnp.stack([spreads[0], amplitude * spreads[1], law.sd[2], blur_sd]),
        peak=law.peak.at[:2].set(jnp.stack([hurst, log_amplitude])),
        covariance=reading.covariance,
        weights=reading.weights,
        accepted=reading.kinds[instrument.UNFAMILIAR] < _LIKELY,
    )
    mixing = _through(spectrum, *_gains(spectrum, whole, law, 0))
    stats = _as_statistics(spectrum, law.weights)._replace(mixing=mixing, floor=law.floor[0], floor_sd=law.floor[1])
    trust = 1 / (1 + counts * jnp.square(_UNEVEN_GAIN * signal * altered))
    return _Solution(law, stats, whole, field + floor, signal, trust, reading.kinds)


def _blur(log_gains: Array, counts: Array, covariance: Array) -> tuple[Array, Array]:
    """Its width and the error of that. Where none shows, two errors reach the most blur that the image could hide.

    Every blur is Gaussian for the waves that it damps little, so those decide.
    """
    damping = jax.lax.cummax(jnp.maximum(-log_gains, 0) * counts / (10 + counts), reverse=True)
    weights = counts / (1 + counts * jnp.square(0.02 + 0.15 * damping**2)) * K**2
    total = (weights * K**2).sum() + 1e-9
    variance, slopes = -(weights * log_gains).sum() / total, (weights * instrument.TERMS).sum(1) / total
    spread = jnp.sqrt(added(slopes * added(slopes[:, None] * covariance)) + 1 / total)
    shows, width = variance > spread + _FAINTEST_BLUR**2, jnp.sqrt(jnp.maximum(variance, spread))
    return width * shows, jnp.where(shows, spread / width, jnp.sqrt(jnp.maximum(variance, 0) + 2 * spread)) / 2


def _gains(spectrum: Spectrum, seen: Array, law: Law, floor: Any) -> tuple[Array, Array]:
    """All by which a spectrum departs from its law, above a floor: for each source, and what is left for each ring."""
    used, hurst, log_amplitude = spectrum.counts > 0, *law.peak[:2]
    gains = jnp.where(used, jnp.maximum(seen - floor, seen / 20) / density(hurst, log_amplitude)[:RINGS], 1)
    gains = jnp.pad(gains, (0, SOURCES - RINGS), constant_values=1)
    field = jnp.maximum(spectrum.power - floor, spectrum.power / 20)
    return gains, jnp.where(used, field / mixed(spectrum.mixing, gains * sources(hurst, log_amplitude)), 1)


def _through(spectrum: Spectrum, of_sources: Array, of_rings: Array) -> Array:
    return spectrum.mixing * of_sources * of_rings[:, None]


def _fit_patch(spectrum: Spectrum, scene: Spectrum, whole: _Solution, stated: bool, search: bool) -> _Solution:
    counts, shared = posterior.usable_counts(spectrum), whole.law
    ratio = (scene.scale / spectrum.scale).astype(counts.dtype)
    scene_floor = jnp.square(shared.mean[2]) if stated else shared.peak[2]
    floor = jnp.minimum(scene_floor * ratio * ratio, posterior.highest_floor(spectrum) / 1.2)
    gains: tuple[Any, Any] = np.ones(SOURCES, np.float32), np.ones(RINGS, np.float32)
    aliased, counts = stated and shared.aliased, counts * ((shared.weights if stated else scene.counts) > 0)
    if not stated:
        gains = _gains(scene, whole.density, shared, scene_floor)
        counts /= 1 + counts * jnp.square(_UNEVEN_GAIN * jnp.log(gains[0][:RINGS]))
    mixing = _through(spectrum, *gains)

    field = jnp.maximum(spectrum.power - floor, spectrum.power / 10)
    heights = jnp.log(field / mixed(mixing, sources(*shared.peak[:2])))
    start = shared.peak[:2] + posterior.line(instrument.TERMS, heights, counts * (field / spectrum.power) ** 2, 0.1)[0]
    lower = jnp.stack([lowest_hurst(aliased), -30]).astype(counts.dtype)
    found = posterior.weigh(
        lambda at, _: mixed(mixing, sources(at[0], at[1], 0, aliased)) + floor,
        *(spectrum.power, counts, start[None], (lower[None], np.array([[HIGHEST_HURST, 30]], counts.dtype)), 0),
        steps=4,
    )
    (hurst, log_amplitude), own = found.peak[0], found.covariance[0]
    covariance, amplitude = own + shared.covariance * (not stated), jnp.exp(log_amplitude)

    field, weighted = (gains[0] * form(hurst, log_amplitude, 0, aliased) for form in (density, sources))
    seen, share = posterior.unmixed(spectrum, field, weighted, floor, False)
    kinds = instrument.read(seen, spectrum.sectors, spectrum.sector_counts * (share * share)[:, None]).kinds
    units = jnp.stack([ratio, 1])
    law = shared._replace(
        mean=jnp.concatenate([jnp.stack([hurst, amplitude]), shared.mean[2:] * units]),
        sd=jnp.concatenate([jnp.sqrt(jnp.diagonal(covariance)) * jnp.stack([1, amplitude]), shared.sd[2:] * units]),
        peak=jnp.stack([hurst, log_amplitude, scene_floor * ratio * ratio, 0]),
        weights=found.weights,
        accepted=(kinds[instrument.UNFAMILIAR] < _LIKELY) & (found.fits if stated and not search else shared.accepted),
    )
    signal = 1 - floor / found.mean[0]
    # The scene's errors widen the likelihood about its peak, and the scene's noise joins the gain.
    stats = _as_statistics(spectrum, found.weights * signal**2 * own[0, 0] / covariance[0, 0])._replace(
        power=found.mean[0],
        mixing=mixing * (found.mean[0] / mixed(mixing, sources(hurst, log_amplitude)))[:, None],
        floor=shared.floor[0] * ratio * ratio,
        floor_sd=shared.floor[1] * ratio * ratio,
        highest_noise=whole.stats.highest_noise * ratio,
    )
    return _Solution(law, stats, seen, field[:RINGS] + floor, share * signal, counts / (spectrum.counts + 1e-9), kinds)


def _results(spectrum: Spectrum, solution: _Solution, request: Request, stated: bool) -> Fit:
    law, stretch, scale = solution.law, spectrum.stretch, spectrum.scale
    (hurst, amplitude, noise, blur), (hurst_sd, amplitude_sd, noise_sd, blur_sd) = law.mean, law.sd
    length, known = jax.lax.rsqrt(stretch.prod()), ~jnp.isnan(request.noise)  # the mean side of a pixel
    # A ring holds waves of other lengths on the ground if pixels are not square.
    squared = (stretch[0] * np.sin(_ANGLES)) ** 2 + (stretch[1] * np.cos(_ANGLES)) ** 2
    unit = scale * length * jax.lax.rsqrt((squared ** -(hurst + 1)).mean())

    used, counts = spectrum.counts > 0, posterior.usable_counts(spectrum)
    # The band holds the rings that have a say: beside the others among short waves, and beside their own among long.
    inside = used & (law.weights > jnp.minimum(law.weights.max() / 20, counts / 4) * (not stated))
    first, last = inside.argmax(), RINGS - 1 - inside[::-1].argmax()
    shorter, longer = (2 * np.pi / K * np.exp(side * STEPS[:RINGS]) * length for side in (-0.5, 0.5))
    whole = (first == used.argmax()) | (jnp.asarray(K)[first] > 3)
    short = jnp.where(whole, jnp.maximum(2, request.band[0]), jnp.maximum(shorter[first], request.band[0]))
    longest = jnp.minimum(spectrum.longest * length, request.band[1])
    long = jnp.where(last == RINGS - 1 - used[::-1].argmax(), longest, jnp.minimum(longer[last], longest))

    flags = {
        Status.NO_POWER_LAW: ~law.accepted,
        Status.DIRECTIONAL: solution.kinds[instrument.DIRECTIONAL] > _LIKELY,
        Status.POOR_FIT: (spectrum.sparsity > _LARGEST_SPARSITY)
        | (known & (law.peak[2] > 1.001 * posterior.highest_floor(spectrum))),
        Status.AT_BOUND: (law.peak[0] <= lowest_hurst(stated & law.aliased)) | (law.peak[0] >= HIGHEST_HURST),
        Status.NOT_IDENTIFIABLE: ~(hurst_sd <= LARGEST_HURST_SD),
    }
    status = sum(raised * np.int32(flag) for flag, raised in flags.items())
    status = jnp.where(used.sum() < FEWEST_RINGS, np.int32(Status.TOO_SMALL), status)
    status = jnp.where(spectrum.status != 0, spectrum.status, status).astype(np.int32)
    usable = status & UNUSABLE.value == 0
    values = (
        *(hurst, hurst_sd, amplitude * unit, amplitude_sd * unit),
        *(jnp.where(known, request.noise, noise * scale), noise_sd * scale),
        *(request.blur if stated else blur * length, blur_sd * length),
        *(jnp.clip(3 - hurst, 2, 3), hurst_sd),
        *_anisotropy(spectrum, solution.signal, solution.trust, hurst, hurst_sd),
        *(short, long),
    )
    values = tuple(jnp.where(usable, value, np.nan).astype(scale.dtype) for value in values)
    curves = {
        "wavelength": 2 * np.pi / K * length,
        "density": solution.density * (scale * length) ** 2,
        "error": jnp.where(used, jax.lax.rsqrt(counts + TINY), np.inf),
        "in_band": inside.astype(np.int32),
        "fit": solution.model * (scale * length) ** 2,
        "law": density(*law.peak[:2])[:RINGS] * (scale * length) ** 2,
    }
    aliased = law.aliased & (solution.stats.floor_sd == 0)
    roughness = Roughness._make((*values, (usable & law.aliased).astype(np.int8), status, *values[-2:]))
    return Fit(roughness, solution.stats._replace(status=status & UNUSABLE.value), aliased, unit, curves)


def _anisotropy(spectrum: Spectrum, signal: Array, trust: Array, hurst: Array, hurst_sd: Array) -> tuple[Array, ...]:
    """The ratio and the direction in degrees, each with its error, of an isotropic field that was stretched.

    Its density changes with the angle θ of a wave as (cosh t + sinh t cos 2(θ − φ))^−(H+1), and the ratio is e^t.
    """
    # Aliases and the pixel's own area blur the directions of the shortest waves.
    counts = spectrum.sector_counts * (signal**2 * trust * (0.9 * np.pi > K))[:, None]
    counts /= 1 + counts * jnp.square(K * K / 12 * (1 - spectrum.stretch.min() / spectrum.stretch.max()))[:, None]
    sectors, totals = 1 + (spectrum.sectors - 1) / jnp.maximum(signal, 0.05)[:, None], counts.sum(0) + 1e-6
    pattern = jnp.maximum((counts * sectors).sum(0) / totals, 1e-3)
    scatter = (counts * jnp.square(sectors / pattern - 1)).sum() / jnp.maximum((counts > 0.1).sum() * 0.75, 1)
    variances = jnp.maximum(scatter, 1) / totals
    wanted, errors = jnp.log(pattern[:2] / pattern[2:]), variances[:2] + variances[2:]
    waves = spectrum.stretch[1] * np.cos(_ANGLES), spectrum.stretch[0] * np.sin(_ANGLES)
    harmonics = jnp.stack([waves[0] ** 2 - waves[1] ** 2, 2 * waves[0] * waves[1]])

    def contrasts(t: Array) -> Array:
        size = jnp.sqrt(added(t * t) + 1e-12)
        squared = waves[0] ** 2 + waves[1] ** 2 + jnp.tanh(size) / size * added(t[:, None] * harmonics)
        levels = jnp.log((_SECTORS * squared ** -(hurst + 1)).sum(1))
        return levels[:2] - levels[2:]

    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        value, along = jax.linearize(contrasts, state[0])
        (a, c), (b, d) = jax.vmap(along)(np.eye(2, dtype=value.dtype))
        back = jnp.array([[d, -b], [-c, a]]) / jnp.maximum(a * d - b * c, 1e-3)
        return (
            jnp.clip(state[0] + jnp.clip(added((back * (wanted - value)).T), -1, 1), -_LONGEST_GRAIN, _LONGEST_GRAIN),
            back,
        ), None

    t, back = jax.lax.scan(improve, (0 * wanted, jnp.zeros((2, 2), wanted.dtype)), length=4)[0]
    squared, total = added(t * t) + 1e-12, added(added(back * back) * errors)
    along = added(jnp.square(added(t[:, None] * back)) * errors) / squared
    size = jnp.sqrt(jnp.maximum(squared - total, 0) + TINY)  # chance alone gives t a size, which is taken off
    # The same pattern means less stretch in a steeper spectrum.
    spread = jnp.minimum(jnp.sqrt(along + jnp.square(size * hurst_sd / (hurst + 1)) + TINY), _LONGEST_GRAIN)
    turn = jnp.minimum(jnp.sqrt(jnp.maximum(total - along, 0) + TINY) / (2 * size + 1e-6), np.pi / 12**0.5)
    direction = jnp.degrees(jnp.arctan2(t[1], t[0] + 1e-12) / 2) % 180
    return jnp.exp(size), jnp.exp(size) * spread, direction, jnp.degrees(turn)
