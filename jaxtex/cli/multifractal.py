"""`jaxtex multifractal`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxtex.cli.options import Json, PlotPath, ResultPath
from jaxtex.errors import InputError


def command(
    file: Annotated[Path, Argument(metavar="FILE", readable=False, help="A PNG, JPEG, TIFF, GeoTIFF or NPY file.")],
    patch: Annotated[int | None, Option(help="Map c2 over square patches of this many pixels a side.")] = None,
    stride: Annotated[int | None, Option(help="Pixels from one patch to the next.  [default: the patch]")] = None,
    method: Annotated[str, Option(help="auto, or the paper's hankel, dft or regression.")] = "auto",
    scales: Annotated[tuple[int, int] | None, Option(metavar="J1 J2", help="The first and last scale.")] = None,
    wavelet: Annotated[str, Option(help="An orthogonal wavelet of PyWavelets.")] = "db2",
    band: Annotated[int | None, Option(help="Use only this band or colour, counting from 1.")] = None,
    nuts: Annotated[bool, Option("--nuts", help="Sample the posterior and print its diagnostics.")] = False,
    chains: Annotated[int | None, Option(help="With --nuts: chains.  [default: 4]")] = None,
    draws: Annotated[int | None, Option(help="With --nuts: draws a chain.  [default: 1000]")] = None,
    warmup: Annotated[int | None, Option(help="With --nuts: warm-up steps a chain.  [default: 300]")] = None,
    seed: Annotated[int | None, Option(help="With --nuts: seed.  [default: 0]")] = None,
    output: ResultPath = None,
    plot: PlotPath = None,
    as_json: Json = False,
) -> None:
    """Estimate the multifractality c2 of an image, or map it."""
    given = {"chains": chains, "draws": draws, "warmup": warmup, "seed": seed}
    sampler: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if sampler and not nuts:
        raise InputError(f"--{next(iter(sampler))} needs --nuts.")
    if stride is not None and patch is None:
        raise InputError("--stride needs --patch.")

    from jaxtex import multifractal, read_image
    from jaxtex.cli.outputs import check_outputs, deliver
    from jaxtex.status import count_flags, flag_names

    check_outputs(output, plot, inputs=[file])
    image = read_image(file, band=band)
    options: dict[str, Any] = {"method": method, "scales": scales, "wavelet": wavelet}
    options["progress"] = patch is not None or image.ndim > 2
    try:
        if nuts:
            result = multifractal.sample(image, patch=patch, stride=stride, **sampler, **options)
        elif patch is not None:
            result = multifractal.estimate_map(image, patch=patch, stride=stride, **options)
        else:
            result = multifractal.estimate(image, **options)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    if result.c2.isnull().all():
        flags = sorted(flag_names(flag)[0] for flag in count_flags(result.status.values))
        raise InputError(f"{file}: nothing in it could be measured ({', '.join(flags)}).")
    deliver(result, image, str(file), output, plot, as_json)
