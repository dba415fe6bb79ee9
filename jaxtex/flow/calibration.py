"""From points of known place to frames as they would look from straight above, on a regular grid in metres.

The frames are rectified, and not the vectors: a flow is smooth alike in all directions, and free of divergence, only in
true coordinates. So every variable of the result, with its error bar, is measured where it is reported.
"""

import os
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage, optimize

from jaxtex.data.results import with_inputs
from jaxtex.errors import InputError

GRID_ROW = "row of the calibration's grid"

_COLUMNS = ("column", "row", "x", "y")
# Each model frees so many of: eight numbers of the perspective, k1, the centre of the distortion, and k2.
_MODELS = {8: "perspective", 9: "perspective and lens", 11: "perspective and lens", 12: "perspective and lens"}
_SPARE = 3  # coordinates beyond a lens's parameters, without which it would follow the errors of the points
_LEAST_ERROR = 0.25  # pixels; points that the map meets exactly are still placed no better
_DOUBTFUL, _WRONG = 2.0, 0.03  # residuals: in pixels, and as a share of the spread of the points
_MOST_SCALE_ERROR = 0.05  # where the points fix the size of a pixel less well, nothing is measured
_COARSEST = 3.0  # times the longest pixel at any point; towards a horizon, pixels grow without end
_MOST_GROWTH = 2.0  # pixels of the grid for each pixel of the frame
_LATTICE = 65  # places a side, at which the view is surveyed


@dataclass(frozen=True)
class Calibration:
    points: tuple[tuple[float, ...], ...]  # column, row, x, y
    source: str | None

    @classmethod
    def checked(cls, given: Any, pixel_size: object = None) -> "Calibration | None":
        if given is None:
            return None
        if pixel_size is not None:
            raise InputError("A calibration sets the size of the pixels. Leave pixel_size (--pixel-size) out.")
        source = os.fspath(given) if isinstance(given, str | os.PathLike) else None
        if source is not None:
            from jaxtex.io.points import read_points

            given = read_points(Path(source))
        try:
            is_named = hasattr(given, "keys") or getattr(getattr(given, "dtype", None), "names", None)
            points = np.array(np.transpose([given[name] for name in _COLUMNS]) if is_named else given, float)
        except (KeyError, TypeError, ValueError):
            points = np.empty(0)
        if points.ndim != 2 or points.shape[1] != 4 or not np.isfinite(points).all():
            raise InputError(
                "calibration must be the path of a table, a table with the columns column, row, x and y, "
                "or an array of those four, shaped (point, 4), with no NaN."
            )
        return cls(tuple(dict.fromkeys(map(tuple, points.tolist()))), source)

    def grid(self, shape: tuple[int, ...], crop: tuple[int, ...] | None = None) -> "Grid":
        """For frames of this shape, or for their part (left, top, width, height)."""
        try:
            return _grid(self, tuple(shape), crop or (0, 0, shape[1], shape[0]))
        except InputError as error:
            raise InputError(f"{self.source or 'calibration'}: {error}") from None


# The camera. A place in the plane or in the frame is a complex number: x + iy, or column + i row.


class _Camera(NamedTuple):
    """A homography, and then a radial distortion. Both act on coordinates of about unit size."""

    parameters: np.ndarray
    origin: complex  # of the plane, in metres
    length: float
    middle: complex  # of the frame, in pixels
    radius: float

    def pixels(self, places: np.ndarray) -> np.ndarray:
        """NaN behind the camera, and where the lens's polynomial has turned back."""
        ideal, depth = self._ideal(places)
        k1, k2, squared = *self.parameters[[8, 11]], abs(ideal - self._centre) ** 2
        is_seen = (depth > 0) & (1 + 3 * k1 * squared + 5 * k2 * squared**2 > 0) & (squared < 9)
        return np.where(is_seen, self.unchecked_pixels(places), np.nan)

    def unchecked_pixels(self, places: np.ndarray) -> np.ndarray:
        offset = self._ideal(places)[0] - self._centre
        return self.middle + self.radius * (self._centre + offset * self._stretch(offset))

    def places(self, pixels: np.ndarray) -> np.ndarray:
        """NaN for pixels that show no part of the plane."""
        offset = seen = (pixels - self.middle) / self.radius - self._centre
        for _ in range(50):
            offset = (offset + seen / self._stretch(offset)) / 2
        places = self.origin + self.length * _projected(np.linalg.inv(self._matrix), self._centre + offset)[0]
        return np.where(abs(self.pixels(places) - pixels) < 0.1, places, np.nan)

    def slopes(self, places: np.ndarray) -> np.ndarray:
        """`(..., 2, 2)`: pixels a metre."""
        step = 1e-4 * self.length
        along = [self.unchecked_pixels(places + way) - self.unchecked_pixels(places - way) for way in (step, 1j * step)]
        return np.stack([np.stack([one.real, one.imag], -1) for one in along], -1) / (2 * step)

    def with_free(self, values: np.ndarray) -> "_Camera":
        return self._replace(parameters=np.concatenate([values, self.parameters[len(values) :]]))

    @property
    def _matrix(self) -> np.ndarray:
        return np.append(self.parameters[:8], 1).reshape(3, 3)

    @property
    def _centre(self) -> complex:
        return complex(*self.parameters[9:11])

    def _ideal(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _projected(self._matrix, (places - self.origin) / self.length)

    def _stretch(self, offset: np.ndarray) -> np.ndarray:
        return 1 + self.parameters[8] * abs(offset) ** 2 + self.parameters[11] * abs(offset) ** 4


def _projected(matrix: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    across, down, depth = (a * places.real + b * places.imag + c for a, b, c in matrix)
    return (across + 1j * down) / depth, depth


class _Fit(NamedTuple):
    camera: _Camera
    misses: np.ndarray  # of each point, in pixels
    errors: np.ndarray  # (free, free): independent changes of the parameters, each by one standard deviation

    @property
    def residual(self) -> float:
        return float(np.sqrt(np.mean(self.misses**2)))

    def scale_error(self, places: np.ndarray) -> np.ndarray:
        """The standard deviation of a short length at each place, as a share of it."""
        slopes, free = self.camera.slopes(places), self.camera.parameters[: len(self.errors)]
        changes = [self.camera.with_free(free + 1e-3 * error).slopes(places) - slopes for error in self.errors]
        return 1e3 * np.sqrt(np.sum(np.linalg.solve(slopes, np.array(changes)) ** 2, (0, -2, -1)) / 2)


_UNFIXED = "Give at least four points that lie well apart, with no three of those four on one line."


def _fitted(pixels: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> _Fit:
    """The model with the least information criterion, among those that the points fix."""
    if (count := min(len(set(pixels)), len(set(places)))) < 4:
        raise InputError(f"{count} point{'s' * (count != 1)} cannot fix a perspective. {_UNFIXED}")
    middle = complex(shape[1] - 1, shape[0] - 1) / 2
    camera = _Camera(np.zeros(12), places.mean(), float(places.std()), middle, abs(middle))
    plane, frame = (places - camera.origin) / camera.length, (pixels - middle) / camera.radius
    terms = np.stack([plane.real, plane.imag, np.ones(len(plane))], 1)
    linear = np.hstack([terms, 1j * terms, -frame[:, None] * terms[:, :2]])
    start, _, _, strengths = np.linalg.lstsq(np.vstack([linear.real, linear.imag]), np.append(frame.real, frame.imag))
    fits: list[_Fit] = []
    if strengths[-1] > 1e-9 * strengths[0]:
        camera = camera.with_free(start)
        for free in (free for free in _MODELS if free == 8 or free + _SPARE <= 2 * count):
            fits.append(_refined(camera, free, pixels, places))
            camera = fits[-1].camera

    def criterion(fit: _Fit) -> float:
        data, free = 2 * len(pixels), len(fit.errors)
        return data * np.log(fit.residual**2 + 1e-6) + free * np.log(data) * data / max(data - free - 1, 1)

    if fits:
        _refuse_strays(min(fits, key=criterion), pixels, places)
    if not (fits := [fit for fit in fits if np.median(fit.scale_error(places)) < _MOST_SCALE_ERROR]):
        raise InputError(f"the points cannot fix the map: they lie on a line, or close together. {_UNFIXED}")
    return min(fits, key=criterion)


def _refined(camera: _Camera, free: int, pixels: np.ndarray, places: np.ndarray) -> _Fit:
    def misses(values: np.ndarray) -> np.ndarray:
        """The last terms hold the centre of a lens that hardly distorts, which nothing else would."""
        miss = camera.with_free(values).unchecked_pixels(places) - pixels
        return np.concatenate([miss.real, miss.imag, _LEAST_ERROR * values[9:11]])

    found = optimize.least_squares(misses, camera.parameters[:free], x_scale="jac", max_nfev=100)
    error = max(np.sqrt(2 * found.cost / max(2 * len(pixels) - free, 1)), _LEAST_ERROR)
    _, strengths, directions = np.linalg.svd(found.jac, full_matrices=False)
    distances = np.hypot(*found.fun[: 2 * len(pixels)].reshape(2, -1))
    return _Fit(camera.with_free(found.x), distances, error * directions / strengths[:, None].clip(1e-9))


def _refuse_strays(fit: _Fit, pixels: np.ndarray, places: np.ndarray) -> None:
    if fit.residual > _WRONG * pixels.std() or np.isnan(fit.camera.pixels(places)).any():
        raise InputError(
            f"no view of a plane fits these points{f' ({_worst(fit, pixels)})' * (fit.residual > _DOUBTFUL)}. "
            "Check that each pixel has its own x and y, and that the points do not lie on one line."
        )


def _worst(fit: _Fit, pixels: np.ndarray) -> str:
    pixel = pixels[fit.misses.argmax()]
    return f"the one at column {pixel.real:g}, row {pixel.imag:g} is missed by {fit.misses.max():.3g} pixels"


# The grid


class Grid(NamedTuple):
    y: np.ndarray  # metres, rising
    x: np.ndarray
    spacing: float
    seen_at: np.ndarray  # (2, y, x): the row and the column of the frame
    unseen: np.ndarray
    octaves: np.ndarray  # by which the frame is finer than the grid
    attrs: dict[str, Any]
    source: str | None

    def frames(self, images: Any) -> np.ndarray:
        """`(..., row, column)` on the grid, with NaN beside missing pixels."""
        values = np.asarray(images)
        each = [self._frame(one.astype(float)) for one in values.reshape(-1, *values.shape[-2:])]
        return np.reshape(each, (*values.shape[:-2], *self.unseen.shape))

    def images(self, images: xr.DataArray) -> xr.DataArray:
        """The same with their labels, less those of the pixels."""
        leading = images.dims[:-2]
        labels = {name: one for name, one in images.coords.items() if one.dims and set(one.dims) <= set(leading)}
        rectified = xr.DataArray(self.frames(images), labels, (*leading, "y", "x"))
        rectified.encoding = {key: value for key, value in images.encoding.items() if key in ("source", "files")}
        return rectified

    def mask(self, mask: np.ndarray | None) -> np.ndarray:
        """True beside masked pixels, and outside the view."""
        if mask is None or not mask.any():
            return self.unseen
        if mask.ndim > 2:
            return np.stack([self.mask(one) for one in mask])
        return self.unseen | (ndimage.map_coordinates(mask.astype(np.float32), self.seen_at, order=1) > 0)

    def placed(self, result: xr.Dataset) -> xr.Dataset:
        """In metres, from a result that was measured in pixels of the grid."""
        result = result.copy()
        for name, values in result.data_vars.items():
            if (units := values.attrs.get("units", "")).startswith("pixel "):
                result[name] = values.copy(data=values.data * self.spacing).assign_attrs(units=f"m {units[6:]}")
        for name, text in _IN_THE_PLANE.items():
            result[name].attrs = result[name].attrs | {"long_name": text}
        result = result.assign_coords(
            y=("y", self.y, {"units": "m"}),
            x=("x", self.x, {"units": "m"}),
            pixel_row=("y", np.arange(len(self.y)), {"long_name": GRID_ROW}),
            pixel_column=("x", np.arange(len(self.x)), {"long_name": "column of the calibration's grid"}),
        )
        return with_inputs(result.assign_attrs(self.attrs, pixel_size=self.spacing), self.source)

    def _frame(self, image: np.ndarray) -> np.ndarray:
        if (missing := ~np.isfinite(image)).any():
            if missing.all():
                return np.full(self.unseen.shape, np.nan, np.float32)
            image = image[tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]
        least, values = image.min(), np.zeros(self.unseen.shape)  # less its least, a blank frame stays exactly blank
        for octave in range(int(np.ceil(self.octaves.max())) + 1):
            # Where the grid is the coarser, a blur takes out what it could not hold.
            weight = (1 - abs(self.octaves - octave)).clip(0)
            blurred = ndimage.gaussian_filter(image - least, 0.5 * np.sqrt(4**octave - 1))
            used = weight > 0
            values[used] += weight[used] * ndimage.map_coordinates(
                blurred, self.seen_at[:, used], order=5, mode="mirror"
            )
        return np.where(self.mask(missing), np.nan, values + least).astype(np.float32)


_IN_THE_PLANE = {
    "u": "motion along x",
    "v": "motion along y",
    "vorticity": "dv/dx - du/dy, positive from x towards y",
}


@lru_cache(maxsize=2)
@np.errstate(all="ignore")
def _grid(calibration: Calibration, shape: tuple[int, ...], crop: tuple[int, ...]) -> Grid:
    pixels, places = np.array(calibration.points).reshape(-1, 4).view(complex).T
    if (outside := ~_is_within(pixels, (0, 0, shape[1], shape[0]), slack=1)).any():
        pixel = pixels[outside][0]
        raise InputError(
            f"the point at column {pixel.real:g}, row {pixel.imag:g} lies outside the frames, which are {shape[1]} "
            f"wide and {shape[0]} high. Give pixels of the whole frame, counted from its top left."
        )
    fit = _fitted(pixels, places, shape)
    if fit.residual > _DOUBTFUL or fit.misses.max() > 2 * _DOUBTFUL:
        warnings.warn(
            f"The calibration leaves a residual of {fit.residual:.3g} pixels, and {_worst(fit, pixels)}. "
            "Check that point, and that all lie in the plane of the flow.",
            stacklevel=2,
        )

    # The part of the view that is worth measuring, and the finest grid that it needs
    camera, (left, top, width, height) = fit.camera, crop
    columns, rows = np.linspace(left, left + width - 1, _LATTICE), np.linspace(top, top + height - 1, _LATTICE)
    view = camera.places(columns + 1j * rows[:, None])
    view, is_good = np.where(np.isfinite(view), view, camera.origin), np.isfinite(view)
    shortest, longest = _pixel_sides(camera, view)
    scale_error = fit.scale_error(view)
    is_good &= (longest < _COARSEST * _pixel_sides(camera, places)[1].max()) & (scale_error < _MOST_SCALE_ERROR)
    if is_good.sum() < 4:
        raise InputError("the points fix the map in no part of what is measured. Spread them over that part.")
    extents = [(along.min(), along.max()) for along in (view[is_good].imag, view[is_good].real)]
    area = np.prod(np.ptp(extents, axis=1))
    spacing = max(np.median(shortest[is_good]), np.sqrt(area / (_MOST_GROWTH * width * height)))
    spacing = float(f"{spacing:.3g}")
    y, x = (spacing * np.arange(np.ceil(low / spacing), np.floor(high / spacing) + 1) for low, high in extents)

    seen = camera.pixels(x + 1j * y[:, None])
    unseen = ~_is_within(seen, crop)
    seen = np.where(unseen, complex(left, top), seen)
    on_lattice = [(seen.imag - top) / (rows[1] - top), (seen.real - left) / (columns[1] - left)]
    good, finest = (
        ndimage.map_coordinates(1.0 * one, on_lattice, order=1, mode="nearest") for one in (is_good, shortest)
    )
    unseen |= good < 0.5
    octaves = np.where(unseen, 0, np.log2(spacing / finest) - 0.25).clip(0, 4)  # a little aliasing is the lesser harm
    attrs = {
        "calibration": f"{_MODELS[len(fit.errors)]}, from {len(pixels)} points"
        + ", too few to show a lens" * (2 * len(pixels) < 9 + _SPARE),
        "calibration_residual": fit.residual,
        "calibration_scale_error": float(np.median(scale_error[is_good])),
    }
    return Grid(y, x, spacing, np.stack([seen.imag, seen.real]), unseen, octaves, attrs, calibration.source)


def _is_within(pixels: np.ndarray, crop: tuple[int, ...], slack: float = 1e-6) -> np.ndarray:
    left, top, width, height = crop
    offset = pixels - complex(left + (width - 1) / 2, top + (height - 1) / 2)
    return (abs(offset.real) <= (width - 1) / 2 + slack) & (abs(offset.imag) <= (height - 1) / 2 + slack)


def _pixel_sides(camera: _Camera, places: np.ndarray) -> np.ndarray:
    """The shortest and the longest way across a pixel, in metres."""
    return np.moveaxis(1 / np.linalg.svd(camera.slopes(places), compute_uv=False), -1, 0)
