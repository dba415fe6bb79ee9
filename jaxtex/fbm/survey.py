"""What `estimate` and `sample` share: their checked options, and the labels and flags of their results."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtex.data import arguments
from jaxtex.data.results import describe
from jaxtex.data.status import Status, report
from jaxtex.engine.jobs import Arrays
from jaxtex.engine.subjects import Subject
from jaxtex.errors import InputError
from jaxtex.fbm import dataset
from jaxtex.fbm.roughness.kernel.estimates import Estimates
from jaxtex.fbm.roughness.measuring import Plan
from jaxtex.fbm.roughness.reduction import SMALLEST_SIDE
from jaxtex.fbm.roughness.rings import ring_edges

_SPECTRUM = "spectrum_"


@dataclass(frozen=True)
class Survey:
    subject: Subject
    plan: Plan

    @classmethod
    def checked(cls, subject: Subject, noise: object, blur: object, psf: Any, wavelengths: object) -> "Survey":
        band, shape = arguments.wavelength_band(wavelengths), subject.items.image_shape
        kernel = dataset.checked_psf(psf, shape)
        width = (np.nan if psf is None else 0.0) if blur is None else arguments.number_within("blur", blur, 0, 100)
        given = np.append(dataset.given_parameters(None, None, noise), width)
        plan = Plan(given, kernel, band, tuple(subject.grid.stretches()[0].tolist()))
        if band is not None and band[1] < 2 * band[0]:
            raise InputError(f"wavelengths must span a factor of 2 or more; got ({band[0]:g}, {band[1]:g}).")
        if band is not None and min(shape) >= SMALLEST_SIDE:
            seen = plan.seen_rings(shape)
            if (longest := ring_edges(seen, band)[seen - 1]) < 2 * band[0]:
                raise InputError(
                    f"Waves longer than {longest:.0f} pixels cannot be measured in {subject.items.noun} of "
                    f"{shape[0]} × {shape[1]}, so wavelengths must start at {math.floor(longest / 2)} or less."
                )
        return cls(subject, plan)

    @property
    def is_single(self) -> bool:
        return math.prod(self.subject.items.batch_shape) == 1 and self.subject.items.patch is None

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
        items, grid, plan = self.subject.items, self.subject.grid, self.plan
        settings = dataset.settings(items.source, plan.given[:3], plan.psf) | {"image_shape": list(items.image_shape)}
        if plan.given[3] > 0 or (plan.given[3] == 0 and plan.psf is None):
            settings["given"] = f"{settings.get('given', '')} blur".strip()
        if plan.band is not None:
            settings["wavelengths"] = list(plan.band)
        spectrum = {name: np.ravel(values.pop(name)) for name in list(values) if name.startswith(_SPECTRUM)}
        if spectrum and np.isfinite(values["hurst"]).all():
            length, seen = grid.length, np.isfinite(spectrum["spectrum_error"])
            for name in ("spectrum_density", "spectrum_fit", "spectrum_law"):
                spectrum[name] = spectrum[name] * length**2
            spectrum["spectrum_wavelength"] = spectrum["spectrum_wavelength"] * length
            if np.isfinite(list(spectrum.values()))[:, seen].all():
                settings |= {name: column[seen].tolist() for name, column in spectrum.items()}
        return settings

    def report(self, status: np.ndarray) -> None:
        items, fixed = self.subject.items, self.plan.band is not None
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
            else "No band of two octaves fits one, so H is only its mean slope. It may be periodic, heavily blurred "
            "or mere noise; look at its picture (--plot)",
            Status.NOT_IDENTIFIABLE: "Noise, blur, holes or its small size leave H uncertain by more than 0.5; give "
            "noise or blur if you know them",
        }
        report(status, items=items.noun, advice=advice)


def spectrum_of(plan: Plan, found: Estimates, _: np.ndarray) -> Arrays:
    """For each ring, in pixels: the density with the window's leaks divided out, its fit, and the bare power law."""
    stats, seen = found.stats, found.expected.shape[1]
    k, (hurst, log_amplitude) = stats.wavenumbers[:, :seen], found.fit.peak.T[:2, :, None]
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        variance, fitted = stats.scale[:, None] ** 2, found.field + found.fit.peak[:, 2:3] / math.prod(plan.stretch)
        return {
            "spectrum_wavelength": 2 * np.pi / k,
            "spectrum_density": variance * fitted * stats.power / found.expected,
            "spectrum_error": stats.counts**-0.5,
            "spectrum_in_band": (found.fit.weights > 0).astype(int),
            "spectrum_fit": variance * fitted,
            "spectrum_law": variance * np.exp(2 * log_amplitude) * k ** (-2 * hurst - 2),
        }


def nothing_more(*_: object) -> Arrays:
    return {}
