"""The verb `estimate`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxtex.data import results
from jaxtex.data.pixels import PixelGrid
from jaxtex.data.results import describe
from jaxtex.data.status import Status, report
from jaxtex.engine.chunks import chunk_size_for
from jaxtex.engine.driver import Estimator, Geometry, headline_of, measure
from jaxtex.engine.jobs import Arrays
from jaxtex.engine.subjects import BAND_ENDS, Subject
from jaxtex.errors import InputError
from jaxtex.fbm import dataset
from jaxtex.fbm.fitting import Fit, Request, fit_spectra, fresh_bank, kept_bank, reduce_images, stated_by
from jaxtex.fbm.reduction import tile_for
from jaxtex.fbm.response import Optics
from jaxtex.fbm.rings import FEWEST_CYCLES, SMALLEST_SIDE, Spectrum, pooled

_FEW = 4  # so many images are reduced one by one, and do not pay for a padded chunk
_ROWS = 32  # of spectra that are fitted alone
_CURVE = "spectrum_"

More = Callable[[Fit, np.ndarray], Arrays]  # it also gets the positions of the items in the batch
_Placed = tuple[Spectrum, np.ndarray]  # with those positions


def estimate(
    images: Any,
    *,
    patch: int | Sequence[int] | None = None,
    stride: int | Sequence[int] | None = None,
    mask: Any = None,
    regions: Any = None,
    margin: float | str | None = None,
    wavelengths: Sequence[float | str] | None = None,
    noise: float | None = None,
    blur: float | None = None,
    psf: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Measure the roughness of each image, patch or region: the power law of its spectrum, seen through an instrument.

    The field's spectral density is amplitude² |k|^−(2H+2). Unless `blur` or `psf` states the instrument, it is read
    from the image, or for a map from the whole scene, and the error bars allow for what that leaves open. Borders, a
    plane, offsets between scan lines and missing pixels do not bias the estimate. Coordinates give the shape of the
    pixels. If they are not square, a length in pixels counts their shorter side.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        patch: Make a map over patches of this size in pixels, as one number or as (y, x).
        stride: The step between patches. By default they do not overlap.
        mask: Pixels where this is not 0 are left out.
        regions: Labels, as from `jaxtex.read_regions`. Each but 0 gets one estimate, pooled over its slices.
        margin: The width of a rim to leave out inside each region: in pixels, or as a length such as "3 mm".
        wavelengths: The shortest and the longest wavelength to fit: in pixels, or as lengths such as
            `("2 mm", "16 mm")`. By default, those that follow the law.
        noise: The standard deviation of the noise, if you know it.
        blur: The standard deviation of a Gaussian blur in pixels; 0 for none. It states that the instrument did
            nothing else but add white noise, and gives narrower error bars.
        psf: A blur of any shape, as a small image centred at index `size // 2`. It states the instrument likewise.
        progress: Show a progress bar on standard error.

    Returns:
        `hurst`, `fractal_dimension`, `amplitude`, `noise`, `blur`, `anisotropy` and `anisotropy_direction`, each with
        its `_sd`; the band as `wavelength_short` and `wavelength_long`, also with `_pixels`; `aliased` and `status`.
        All lie over the leading dimensions, and then over the patches or `region`. An unusable item in a batch gets NaN
        and a flag. The map of an image that dask holds is computed when you ask for its values.

    Raises:
        InputError: An option is wrong, or a single image is unusable.

    >>> from jaxtex import fbm
    >>> result = fbm.estimate(fbm.simulate((64, 64), 0.7, periodic=False))
    >>> bool(abs(result.hurst - 0.7) < 3 * result.hurst_sd)
    True
    """
    study = Study.checked(Subject.of(images, mask, regions, patch, stride, margin), noise, blur, psf, wavelengths)
    values = study.measure(progress=progress, lazy=patch is not None)
    study.report(values["status"])
    items, settings = study.subject.items, study.settings(values)
    result = results.dataset(items, results.item_variables(items, values, study.descriptions()), settings)
    return results.with_inputs(result, *study.subject.overlays, psf)


@dataclass(frozen=True)
class Study:
    """What `estimate` and `sample` share: their checked options, and the labels and flags of their results."""

    subject: Subject
    optics: Optics
    request: Request
    given: tuple[str, ...]  # the names of the options

    @classmethod
    def checked(cls, subject: Subject, noise: object, blur: object, psf: Any, wavelengths: object) -> "Study":
        shape, stretch = subject.items.image_shape, subject.grid.stretches()[0].astype(np.float32)
        wavelengths = subject.band(wavelengths, subject.grid.length)
        optics, request = stated_by(wavelengths, noise, blur, dataset.checked_psf(psf, shape))
        longest = min(*shape, *tile_for(shape, request.band[1])) / FEWEST_CYCLES / math.sqrt(stretch.prod())
        if min(shape) >= SMALLEST_SIDE and longest < 2 * request.band[0]:
            raise InputError(
                f"Waves longer than {longest:.0f} pixels cannot be measured in {subject.items.noun} of "
                f"{shape[0]} × {shape[1]}, so wavelengths must start at {math.floor(longest / 2)} or less."
            )
        options = {"noise": noise, "blur": blur, "psf": psf, "wavelengths": wavelengths}
        given = tuple(name for name, value in options.items() if value is not None)
        return cls(subject, optics._replace(stretch=stretch), request, given)

    def measure(self, more: More | None = None, most: int = 2**30, *, progress: bool, lazy: bool = False) -> Arrays:
        """The variables of every item, and what `more` makes of the fits of up to `most` items at a time."""
        items, search = self.subject.items, "wavelengths" not in self.given
        count, is_map = math.prod(items.batch_shape), items.patch is not None
        fit = partial(fit_spectra, request=self.request, stated=bool({"blur", "psf"} & {*self.given}), search=search)
        estimator = Estimator(
            reduce=partial(_reduce, self.optics, 0 if search else self.request.band[1]),
            fit=partial(_variables, fit, self.subject.grid, more, count == 1 and not is_map),
            add=_add,
            chunk_size=partial(_chunk_size, 1 if count <= _FEW and not is_map else most),
            rows=None if is_map else min(_ROWS, most),
            surveys=True,
            headline=partial(headline_of, partial(_variables, fit, self.subject.grid, None, False), "hurst"),
        )
        return measure(estimator, self.subject, progress=progress, lazy=lazy)

    def descriptions(self) -> dict[str, dict[str, Any]]:
        shared = dataset.descriptions(self.subject.items.source)
        described = {name: shared[name] for name in shared if name.startswith(("hurst", "amplitude", "noise"))}
        for name, meaning, units in (
            ("blur", "standard deviation of the Gaussian blur", "pixel"),
            ("fractal_dimension", "fractal dimension of the surface: 3 - H, kept between 2 and 3", "1"),
            ("anisotropy", "length of the features along their grain over their width; 1 if isotropic", "1"),
            ("anisotropy_direction", "direction of the grain, from x towards y", "degree"),
        ):
            described[name] = describe(meaning, units)
            described[f"{name}_sd"] = describe(f"standard deviation of {name}", units)
        return described | self.subject.band_descriptions() | {"aliased": shared["aliased"]}

    def settings(self, values: Arrays) -> dict[str, Any]:
        """The attributes of the result. A single image's hold its spectrum, which is taken out of `values`."""
        items, length = self.subject.items, self.subject.grid.length
        settings = dataset.settings(items.source, np.full(3, np.nan), self.optics.psf)
        settings["image_shape"] = list(items.image_shape)
        if given := [name for name in self.given if name in ("noise", "blur")]:
            settings["given"] = " ".join(given)
        if "wavelengths" in self.given:
            settings["wavelengths"] = [float(f"{end:.7g}") for end in self.request.band]
        curves = {name: np.ravel(values.pop(name)) for name in list(values) if name.startswith(_CURVE)}
        if curves and np.isfinite(values["hurst"]).all():
            seen, powers = np.isfinite(curves["spectrum_error"]), {"density": 2, "fit": 2, "law": 2, "wavelength": 1}
            for name, power in powers.items():
                curves[_CURVE + name] = curves[_CURVE + name].astype(float) * length**power
            if np.isfinite(list(curves.values()))[:, seen].all():
                settings |= {name: column[seen].tolist() for name, column in curves.items()}
        return settings

    def report(self, status: np.ndarray) -> None:
        items, fixed = self.subject.items, "wavelengths" in self.given
        advice = {
            Status.TOO_SMALL: f"It needs {SMALLEST_SIDE} valid pixels along each side"
            + ", and more for long wavelengths" * fixed
            + (", and has {} × {}".format(*items.image_shape) if min(items.image_shape) < SMALLEST_SIDE else ""),
            Status.MISSING: "Too few valid ones have a valid neighbour to measure its spectrum. Check mask and nodata",
            Status.FLAT: "All of it is constant or exactly smooth, apart from offsets between its lines",
            Status.POOR_FIT: "A few pixels hold nearly all its power, as spikes or undeclared nodata do, and need a "
            "mask (--mask); or it contradicts a parameter that you gave",
            Status.NO_POWER_LAW: "H is only its mean slope over the wavelengths that you gave; leave them out to find "
            "a band that fits"
            if fixed
            else "It is unlike a power law behind any instrument that was simulated or stated. It may be periodic, "
            "heavily blurred or mere noise; look at its picture (--plot)",
            Status.NOT_IDENTIFIABLE: "Noise, blur, holes or its small size leave H uncertain by more than 0.5; give "
            "noise or blur if you know them",
        }
        report(status, items=items.noun, advice=advice)


def _chunk_size(most: int, shape: tuple[int, int]) -> int:
    return min(chunk_size_for(shape), most)


def _reduce(optics: Optics, longest_wave: float, pixels: np.ndarray, geometry: Geometry) -> _Placed:
    tile, stretches = tile_for(pixels.shape[1:], longest_wave), geometry.stretches.astype(np.float32)
    bank = (fresh_bank if isinstance(pixels, jax.core.Tracer) else kept_bank)(optics, tile)
    return reduce_images(pixels, geometry.extents, stretches, bank, tile=tile, single=True), geometry.positions


def _add(parts: _Placed) -> _Placed:
    return pooled(parts[0]), parts[1][0]


def _variables(
    fit: Callable[..., Fit],
    grid: PixelGrid,
    more: More | None,
    with_curves: bool,
    items: _Placed,
    scene: _Placed | None,
) -> Arrays:
    found = fit(_single_precision(items[0]), None if scene is None else _single_precision(scene[0]))
    values = {
        name: column.astype(float) if column.dtype.kind == "f" else column
        for name, column in jax.device_get(found.roughness)._asdict().items()
    }
    values["anisotropy_direction"] = grid.direction(values["anisotropy_direction"])
    values |= {end: values[end] * grid.length for end in BAND_ENDS}
    if with_curves:
        values |= {_CURVE + name: np.asarray(curve) for name, curve in found.curves.items()}
    return values if more is None else values | more(jax.device_get(found), np.asarray(items[1]))


def _single_precision(spectra: Spectrum) -> Spectrum:
    """It is enough, and images of every type then share one program. Only the scale may need a wider range."""
    fields = Spectrum(*(np.asarray(field, np.float32) for field in spectra._replace(scale=0)))
    return fields._replace(scale=np.asarray(spectra.scale, float), status=np.asarray(spectra.status))
