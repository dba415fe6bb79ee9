"""`jaxtex flow`, and the simulator of this family."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from jaxtex.cli import options
from jaxtex.cli.messages import remind_to_save
from jaxtex.errors import InputError

_ANSWERS = {"auto": "auto", "yes": True, "no": False}
_FILES_HELP = "Two frames, or a run: many files, a folder, a multi-page TIFF, a video, or .cine, .mraw or .im7."
_PAIRING_HELP = (
    "consecutive (1-2, 2-3), separate (1-2, 3-4), or stacked (one frame above the other). auto pairs files of two "
    "frames and names marked a/b or 1/2, and takes others as consecutive."
)
_MASK_HELP = (
    "Ignore where this is not 0, or is painted. For a moving body: a stack, folder or pattern with a mask for each "
    "pair or frame, or a path with {name} for a frame's name."
)
_BACKGROUND_HELP = "What stands still: auto, none, or an image. Two pages serve the first and the second frames."
_CALIBRATION_HELP = "A table of points: column, row, and x and y in metres. The result then lies on a grid in metres."
_STATISTICS_HELP = "Save the run's means, stresses and spectra. --plot then draws them."
_OUTPUT_HELP = (
    "Save the flow: .nc, Middlebury .flo, OpenPIV .txt, .vec for pivpy, .vtk or .vti for ParaView, .tif, .csv, .json "
    "or .npz. A run goes into one .nc, or else into numbered files; {name} stands for each pair's first frame."
)


def estimate(
    context: Context,
    files: Annotated[list[Path], Argument(metavar="FILE", readable=False, help=_FILES_HELP)],
    pairing: Annotated[str, Option(help=_PAIRING_HELP)] = "auto",
    jump: Annotated[int, Option(help="Pair each consecutive frame with the one so many later.")] = 1,
    keep_order: Annotated[bool, Option("--keep-order", help="Take the files as typed, not by their numbers.")] = False,
    frames: Annotated[str | None, Option(metavar="START:STOP:STEP", help="The frames to use, counting from 0.")] = None,
    dt: Annotated[float | None, Option(help="Seconds between the two frames of a pair.")] = None,
    pixel_size: Annotated[float | None, Option(help="The side of a pixel in metres.")] = None,
    calibration: Annotated[Path | None, Option(metavar="POINTS", readable=False, help=_CALIBRATION_HELP)] = None,
    mask: Annotated[Path | None, Option(metavar="IMAGE", readable=False, help=_MASK_HELP)] = None,
    crop: Annotated[
        tuple[int, int, int, int] | None, Option(metavar="LEFT TOP WIDTH HEIGHT", help="Measure only these pixels.")
    ] = None,
    background: Annotated[str, Option(help=_BACKGROUND_HELP)] = "auto",
    ensemble: Annotated[bool, Option("--ensemble", help="Fit one steady flow to all pairs at once.")] = False,
    uncertainty: Annotated[bool, Option("--uncertainty", help="Add error bars, such as u_sd.")] = False,
    realisations: Annotated[int | None, Option(help="Add so many random flows that agree with one pair.")] = None,
    seed: Annotated[int | None, Option(help="Of the realisations.  [default: 0]")] = None,
    smoothing: Annotated[str, Option(metavar="PIXELS", help="The smoothing length, or auto.")] = "auto",
    divergence_free: Annotated[str, Option(help="yes, no or auto.")] = "auto",
    filter_each_pair: Annotated[
        bool, Option("--filter-each-pair", help="Choose those two for each pair, not once for the run.")
    ] = False,
    hurst: Annotated[float, Option(help="Hurst exponent of the prior, from 0 to 4.")] = 2.0,
    anchor: Annotated[str, Option(help="Place vectors at the midpoint of their path, or in the first frame.")] = (
        "midpoint"
    ),
    robust: Annotated[bool, Option(help="Discount what only one frame shows.")] = True,
    solver: Annotated[str, Option(help="gauss-newton or lbfgs.")] = "gauss-newton",
    spacing: Annotated[int | None, Option(help="Save a vector for every so many pixels.  [default: 1]")] = None,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    output: Annotated[Path | None, Option("--output", "-o", metavar="OUT", help=_OUTPUT_HELP)] = None,
    statistics: Annotated[Path | None, Option(metavar="OUT", help=_STATISTICS_HELP)] = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Measure the flow between frames of particles, dye or cloud."""
    from jaxtex.data import arguments

    options.dependent_options("-o or --statistics", (output or statistics) is not None, spacing=spacing)
    options.dependent_options("--realisations", realisations is not None, seed=seed)
    if realisations and (output is None or output.suffix.lower() != ".nc"):
        raise InputError("--realisations are saved in NetCDF only. Add -o flow.nc.")
    step = arguments.whole_number("--spacing", 1 if spacing is None else spacing, minimum=1)
    if ensemble and (statistics or filter_each_pair or solver != "gauss-newton"):
        raise InputError(
            "--ensemble fits one flow in one way, so it takes no --statistics, --filter-each-pair or --solver."
        )
    settings: dict[str, Any] = {
        "smoothing": _length(smoothing),
        "divergence_free": _ANSWERS[arguments.one_of("--divergence-free", divergence_free, _ANSWERS)],
        **{"dt": dt, "pixel_size": pixel_size, "uncertainty": uncertainty, "hurst": hurst},
        **{"anchor": anchor, "robust": robust, "crop": crop, "background": background, "calibration": calibration},
    }
    order: dict[str, Any] = {"pairing": pairing, "jump": jump, "keep_order": keep_order, "frames": _span(frames)}

    from jaxtex.cli import flow_runs
    from jaxtex.io.frames import expanded
    from jaxtex.io.pairs import read_background, read_pairs

    still = [] if background in ("auto", "none") else [Path(background)]
    if still:
        settings["background"] = read_background(still[0], band, nodata)
        if len(listed := [path for file in files for path in expanded(file)]) > 2:  # it may lie among the frames
            files = [file for file in listed if file.resolve() != still[0].resolve()]
    if scheduler is not None:  # its workers run in other folders
        files, mask = [file.absolute() for file in files], mask and mask.absolute()
    pairs = read_pairs(files, **order, mask=mask, band=band, variable=variable, nodata=nodata)
    if len(pairs) == 1 and (ensemble or statistics):
        raise InputError(
            f"--{'ensemble' if ensemble else 'statistics'} needs two pairs or more, and this is {pairs!r}."
        )
    inputs = [*pairs.files, *still, *filter(None, [calibration])]
    to = flow_runs.Destinations(output, plot, statistics, step, as_json, inputs)
    if realisations and len(pairs) > 1:
        raise InputError(f"--realisations takes one pair, and these are {pairs!r}. Pick one with --frames.")
    if ensemble:
        flow_runs.run_ensemble(context, pairs, settings, to)
    elif len(pairs) == 1:
        settings |= {"solver": solver, "realisations": realisations or 0, "seed": seed or 0}
        flow_runs.run_single(context, pairs, settings, to)
    else:
        flow_runs.run_sequence(context, pairs, {**settings, "solver": solver, "filter_each_pair": filter_each_pair}, to)
    remind_to_save(output or statistics, plot, as_json)


def _length(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise InputError(f"--smoothing must be a number of pixels, or auto; got {text!r}.") from None


def _span(text: str | None) -> slice | None:
    if text is not None and not re.fullmatch(r"(-?\d+)?(:(-?\d+)?){1,2}", text):
        raise InputError(f"--frames must be START:STOP or START:STOP:STEP, such as 100:200 or ::2; got {text!r}.")
    return None if text is None else slice(*(int(part) if part else None for part in text.split(":")))


def simulate(
    size: options.Size = 256,
    hurst: Annotated[float, Option(help="Hurst exponent of the flow.", show_default="1/3")] = 1 / 3,
    displacement: Annotated[float, Option(help="Root mean square of the turbulent motion, in pixels.")] = 2.0,
    drift: Annotated[tuple[float, float], Option(metavar="U V", help="A uniform motion on top of it.")] = (0.0, 0.0),
    tracer: Annotated[str, Option(help="particles or dye.")] = "particles",
    density: Annotated[float, Option(help="Particles for each pixel.")] = 0.05,
    noise: Annotated[float, Option(help="Of the camera; the brightest particle peaks at 1.")] = 0.01,
    lost: Annotated[float, Option(help="The share of particles that leave the light sheet.")] = 0.0,
    jitter: Annotated[float, Option(help="Each particle's own random step, in pixels.")] = 0.0,
    unpaired: Annotated[float, Option(help="Bright particles for each pixel that one frame alone shows.")] = 0.0,
    pattern: Annotated[float, Option(help="The contrast of a still background, over that of the tracer.")] = 0.0,
    shadow: Annotated[float, Option(help="The share of the light that is lost in a still band.")] = 0.0,
    body: Annotated[float, Option(help="The radius in pixels of a black disc in the middle.")] = 0.0,
    seed: options.Seed = 0,
    truth: Annotated[Path | None, Option(metavar="OUT", help="Save the true flow as .flo.")] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="OUT", help=".tif or .npy.  [default: flow.tif]")
    ] = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Two frames of a turbulent flow, as the pages of one file."""
    import numpy as np

    from jaxtex import flow
    from jaxtex.cli.outputs import check_outputs, write_data, write_simulation

    check_outputs(output, None, suffixes=(".tif", ".tiff", ".npy"))
    check_outputs(truth, None, suffixes=(".flo",))
    chosen: dict[str, Any] = {"hurst": hurst, "displacement": displacement, "drift": drift, "tracer": tracer}
    chosen |= {"density": density, "noise": noise, "seed": seed, "lost": lost, "jitter": jitter}
    chosen |= {"unpaired": unpaired, "pattern": pattern, "shadow": shadow, "body": body}

    def draw(side: int) -> Any:
        pair = flow.simulate(side, **chosen)
        if truth is not None:
            write_data(pair, truth)
        return np.stack([pair["first"], pair["second"]]).astype(np.float32)

    description = f"{tracer}, H = {hurst:.3g}, displacement {displacement:g}"
    write_simulation(draw, {"process": "flow", "size": size, **chosen}, description, output, plot, as_json)
