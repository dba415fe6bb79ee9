"""`jaxtex flow`, and the simulator of this family."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from jaxtex.cli import options
from jaxtex.cli.commands.simulate import Size, write_simulation
from jaxtex.cli.printing.messages import remind_to_save, tell
from jaxtex.errors import InputError

_ANSWERS = {"auto": "auto", "yes": True, "no": False}
_OUTPUT_HELP = (
    "Save the flow: .nc, Middlebury .flo, OpenPIV .txt, .vec for pivpy, .tif, .csv, .json or .npz. A sequence goes "
    "into one .nc, or else into numbered files; {name} stands for each pair's first frame."
)


def command(
    context: Context,
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE",
            readable=False,
            help="Two frames, a multi-page TIFF, or a longer sequence, which is put in natural order.",
        ),
    ],
    pairing: Annotated[str, Option(help="consecutive (1-2, 2-3) or separate (1-2, 3-4).")] = "consecutive",
    dt: Annotated[float | None, Option(help="Seconds between the two frames of a pair.")] = None,
    pixel_size: Annotated[float | None, Option(help="The side of a pixel in metres.")] = None,
    mask: Annotated[Path | None, Option(metavar="IMAGE", readable=False, help="Ignore where this is not 0.")] = None,
    uncertainty: Annotated[bool, Option("--uncertainty", help="Add error bars, u_sd and v_sd.")] = False,
    smoothing: Annotated[str, Option(metavar="PIXELS", help="The smoothing length, or auto.")] = "auto",
    divergence_free: Annotated[str, Option(help="yes, no or auto.")] = "auto",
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
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Measure the flow between frames of particles, dye or cloud."""
    from jaxtex import arguments

    options.dependent_options("-o", output is not None, spacing=spacing)
    step = arguments.whole_number("--spacing", 1 if spacing is None else spacing, minimum=1)
    stride = 1 if arguments.one_of("--pairing", pairing, ("consecutive", "separate")) == "consecutive" else 2
    try:
        length = smoothing if smoothing == "auto" else float(smoothing)
    except ValueError:
        raise InputError(f"--smoothing must be a number of pixels, or auto; got {smoothing!r}.") from None
    settings: dict[str, Any] = {
        "smoothing": length,
        "divergence_free": _ANSWERS[arguments.one_of("--divergence-free", divergence_free, _ANSWERS)],
        **{"dt": dt, "pixel_size": pixel_size, "uncertainty": uncertainty, "hurst": hurst},
        **{"anchor": anchor, "robust": robust, "solver": solver},
    }

    from jaxtex.cli.running.flow_pairs import Destinations, paired, run_on_pairs
    from jaxtex.io.sequences import in_natural_order, list_frames, read_one_image

    if scheduler is not None:  # its workers run in other folders
        files = [file.absolute() for file in files]
    ordered = in_natural_order(files) if len(files) > 2 else files
    pairs = paired(list_frames(ordered, band, variable), stride)
    if ordered != files:
        tell(f"taking the files in natural order: {ordered[0]}, {ordered[1]}, {ordered[2]}, …")
    destinations = Destinations(output, plot, step, as_json, inputs=[*files, *filter(None, [mask])])
    run_on_pairs(context, pairs, {**settings, "mask": mask and read_one_image(mask)}, destinations)
    remind_to_save(output, plot, as_json)


def simulate(
    size: Size = 256,
    hurst: Annotated[float, Option(help="Hurst exponent of the flow.", show_default="1/3")] = 1 / 3,
    displacement: Annotated[float, Option(help="Root mean square of the turbulent motion, in pixels.")] = 2.0,
    drift: Annotated[tuple[float, float], Option(metavar="U V", help="A uniform motion on top of it.")] = (0.0, 0.0),
    tracer: Annotated[str, Option(help="particles or dye.")] = "particles",
    density: Annotated[float, Option(help="Particles for each pixel.")] = 0.05,
    noise: Annotated[float, Option(help="Of the camera; the brightest particle peaks at 1.")] = 0.01,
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
    from jaxtex.cli.running.outputs import check_outputs, write_data

    check_outputs(output, None, suffixes=(".tif", ".tiff", ".npy"))
    check_outputs(truth, None, suffixes=(".flo",))
    chosen: dict[str, Any] = {"hurst": hurst, "displacement": displacement, "drift": drift, "tracer": tracer}
    chosen |= {"density": density, "noise": noise, "seed": seed}

    def draw(side: int) -> Any:
        pair = flow.simulate(side, **chosen)
        if truth is not None:
            write_data(pair, truth)
        return np.stack([pair["first"], pair["second"]]).astype(np.float32)

    description = f"{tracer}, H = {hurst:.3g}, displacement {displacement:g}"
    write_simulation(draw, {"process": "flow", "size": size, **chosen}, description, output, plot, as_json)
