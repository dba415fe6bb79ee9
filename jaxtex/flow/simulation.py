"""Image pairs with a known flow."""

import math

import numpy as np
import xarray as xr
from scipy import ndimage, special

from jaxtex import fbm
from jaxtex.data import arguments
from jaxtex.data.results import describe
from jaxtex.errors import InputError

_INVERSIONS = 30
_STEEPEST = 1.6  # at a displacement gradient of 2, the frames fold over
_PATTERN_GRAIN, _GLOW = 2.0, 0.5  # pixels of blur; the brightness of the fluid itself, where there is a shadow
_DYE_HURST = 1 / 3  # of a scalar that turbulence stirs


def simulate(
    shape: int | tuple[int, int],
    *,
    hurst: float = 1 / 3,
    displacement: float = 2.0,
    drift: tuple[float, float] = (0.0, 0.0),
    smallest_eddy: float = 3.0,
    tracer: str = "particles",
    density: float = 0.05,
    diameter: float = 2.5,
    lost: float = 0.0,
    noise: float = 0.01,
    jitter: float = 0.0,
    unpaired: float = 0.0,
    pattern: float = 0.0,
    shadow: float = 0.0,
    body: float = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """Draw a divergence-free fBm flow u, and two frames with I1(x − u/2) = I2(x + u/2). Neither is periodic.

    Args:
        shape: Pixels along (y, x), or one number for a square.
        hurst: H of the flow. Its energy spectrum falls as k^(−2H−1), so 1/3 is Kolmogorov's.
        displacement: The root mean square length of the turbulent part of u, in pixels.
        drift: A uniform (u, v) that is added to it.
        smallest_eddy: The standard deviation in pixels of a Gaussian blur of the flow, which stands for viscosity.
        tracer: "particles", or "dye" for a continuous scalar such as smoke or cloud.
        density: Particles for each pixel.
        diameter: Of the image of a particle, in pixels, down to e⁻² of its peak. It blurs dye alike.
        lost: The share of particles that leave the light sheet between the frames, and are replaced by others.
        noise: The standard deviation of Gaussian noise. The brightest particle peaks at 1; dye has a contrast of 1.
        jitter: The standard deviation in pixels of each particle's own step, as in a thick light sheet.
        unpaired: Bright particles for each pixel that one frame alone shows.
        pattern: The contrast of a still background, over that of the tracer. It is the same for every seed.
        shadow: The share of the light, and of an even glow, that is lost in a still, slanting band.
        body: The radius in pixels of a black disc in the middle. `u` and `v` take no notice of it.
        seed: Seed of the random numbers.

    Returns:
        The frames `first` and `second`, and the true `u` and `v` at the midpoint, over `(y, x)`.

    >>> from jaxtex import flow
    >>> pair = flow.simulate((64, 96), drift=(3, 0))
    >>> pair.second.shape, round(float(pair.u.mean()), 3)
    ((64, 96), 3.0)
    """
    rows, columns = arguments.pair("shape", shape)
    arguments.whole_number("each side", min(rows, columns), minimum=2)
    settings = {
        "hurst": arguments.finite_number("hurst", hurst),
        "displacement": arguments.number_within("displacement", displacement, 0, max(rows, columns)),
        "smallest_eddy": arguments.number_within("smallest_eddy", smallest_eddy, 0, max(rows, columns, 100)),
        "density": arguments.number_within("density", density, 0, 1),
        "diameter": arguments.number_within("diameter", diameter, 0.1, 32),
        "lost": arguments.number_within("lost", lost, 0, 1),
        "noise": arguments.number_within("noise", noise, 0, math.inf),
        "jitter": arguments.number_within("jitter", jitter, 0, 16),
        "unpaired": arguments.number_within("unpaired", unpaired, 0, 1),
        "pattern": arguments.number_within("pattern", pattern, 0, 1e6),
        "shadow": arguments.number_within("shadow", shadow, 0, 1),
        "body": arguments.number_within("body", body, 0, max(rows, columns)),
    }
    if np.shape(drift) != (2,):
        raise InputError(f"drift must be two numbers, (u, v); got {drift!r}.")
    mean = np.array([arguments.number_within("drift", part, -max(rows, columns), max(rows, columns)) for part in drift])
    arguments.one_of("tracer", tracer, ("particles", "dye"))
    if jitter and tracer == "dye":
        raise InputError('jitter is the step of a single particle, so it needs tracer="particles".')
    random = np.random.default_rng(arguments.random_seed(seed))
    (for_defects,) = random.spawn(1)  # so that a defect changes nothing else

    margin = 16 + math.ceil(2 * displacement + abs(mean).max() / 2 + diameter)
    inside = np.s_[:, margin:-margin, margin:-margin]
    field = np.asarray(fbm.simulate((rows + 2 * margin, columns + 2 * margin), hurst, vector=True, seed=seed), float)
    field = ndimage.gaussian_filter(field, (0, smallest_eddy, smallest_eddy), mode="wrap")
    field -= field[inside].mean((1, 2), keepdims=True)
    field = field * displacement / np.sqrt(2 * np.mean(field[inside] ** 2)) + mean[:, None, None]

    if tracer == "dye":
        frames = _dye(field, diameter, random)[inside]
        frames = (frames - frames.mean()) / frames.std()
    else:
        frames = _particles(field, density, diameter, lost, jitter, random, for_defects)[inside]
    frames = _spoiled(frames, diameter, unpaired, pattern, shadow, body, for_defects)
    frames = frames + noise * random.standard_normal(frames.shape)
    variables = {
        "first": (frames[0], describe("first frame")),
        "second": (frames[1], describe("second frame")),
        "u": (field[inside][0], describe("true displacement along columns", "pixel")),
        "v": (field[inside][1], describe("true displacement along rows, down positive", "pixel")),
    }
    attrs = {**settings, "drift": mean.tolist(), "tracer": tracer, "seed": seed, "anchor": "midpoint"}
    return xr.Dataset({name: (("y", "x"), *variable) for name, variable in variables.items()}, attrs=attrs)


def _spoiled(
    frames: np.ndarray,
    diameter: float,
    unpaired: float,
    pattern: float,
    shadow: float,
    body: float,
    random: np.random.Generator,
) -> np.ndarray:
    """The frames with the defects of a laboratory."""
    shape, contrast = frames.shape[1:], frames.std()
    down, across = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    if count := round(unpaired * math.prod(shape)):
        places = random.uniform(size=(2, 2, count)) * np.array(shape)[:, None]
        frames = frames + [_photograph(one, 1 + random.exponential(size=count), diameter, shape) for one in places]
    if pattern:
        still = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), _PATTERN_GRAIN)
        frames = frames + pattern * contrast * still / still.std()
    if shadow:
        band = special.expit(shape[1] / 16 - abs(across - down / 4))
        frames = (frames + _GLOW) * (1 - shadow * band)
    return frames * (np.hypot(down, across) >= body)


def _sample(field: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The flow at `positions`. Both are ordered (y, x) here."""
    return np.stack([ndimage.map_coordinates(part, positions, mode="mirror") for part in field[::-1]])


def _particles(
    field: np.ndarray,
    density: float,
    diameter: float,
    lost: float,
    jitter: float,
    random: np.random.Generator,
    for_jitter: np.random.Generator,
) -> np.ndarray:
    shape = field.shape[1:]
    count = round(density * math.prod(shape))
    midpoints, newcomers = random.uniform(size=(2, 2, count)) * np.array(shape)[:, None]
    brightness = np.exp(-2 * random.uniform(-1, 1, count) ** 2)  # across a Gaussian light sheet
    half = (_sample(field, midpoints) + jitter * for_jitter.standard_normal(midpoints.shape)) / 2
    ends = midpoints - half, np.where(random.uniform(size=count) < lost, newcomers, midpoints + half)
    return np.stack([_photograph(positions, brightness, diameter, shape) for positions in ends])


def _photograph(positions: np.ndarray, brightness: np.ndarray, diameter: float, shape: tuple[int, ...]) -> np.ndarray:
    """Gaussian spots, integrated over each pixel."""
    reach, width = math.ceil(diameter) + 1, diameter / math.sqrt(8)
    pixels = np.round(positions).astype(int)[:, None] + np.arange(-reach, reach + 1)[:, None]
    distance = pixels - positions[:, None]
    light = (special.erf((distance + 0.5) / width) - special.erf((distance - 0.5) / width)) / special.erf(0.5 / width)
    light *= (pixels >= 0) & (pixels < np.array(shape)[:, None, None])
    image = np.zeros(shape)
    for rows, along_y in zip(pixels[0], light[0], strict=True):
        np.add.at(image, (rows % shape[0], pixels[1] % shape[1]), brightness * along_y * light[1] / 4)
    return image


def _dye(field: np.ndarray, diameter: float, random: np.random.Generator) -> np.ndarray:
    if abs(np.stack(np.gradient(field, axis=(1, 2)))).max() > _STEEPEST:
        raise InputError("This flow folds the dye over. Lower displacement, or raise smallest_eddy or hurst.")
    scalar = np.asarray(fbm.simulate(field.shape[1:], _DYE_HURST, seed=int(random.integers(2**31))), float)
    scalar = ndimage.gaussian_filter(scalar, diameter / 4)
    pixels, frames = np.indices(scalar.shape, float), []
    for share in (0.5, -0.5):
        midpoints = pixels
        for _ in range(_INVERSIONS):
            midpoints = pixels + share * _sample(field, midpoints)
        frames.append(ndimage.map_coordinates(scalar, midpoints, mode="mirror"))
    return np.stack(frames)
