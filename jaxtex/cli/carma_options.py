"""Options that the commands of the carma family share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxtex.errors import InputError

Step = Annotated[
    str | None, Option(metavar="T", help="Pixel size: one number, or Y,X.  [default: from the file, or else 1]")
]
Aperture = Annotated[bool, Option("--aperture", help="Pixels are means over their area, as a camera's are.")]
PixelsPath = Annotated[
    Path | None,
    Option("--output", "-o", metavar="OUT", help=".tif, .png, .npy, .nc or .npz. {name} stands for each input's name."),
]

PIXEL_SUFFIXES = (".tif", ".tiff", ".png", ".npy", ".nc", ".npz", ".csv", ".json")

ORDER_HELP = "Poles and zeros: P,Q for both axes, P,Q,P,Q for y and x, or bic to choose."


def numbers(option: str, text: str, kind: Callable[[str], Any], example: str) -> list[Any]:
    try:
        return [kind(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{option} takes numbers such as {example}, not {text!r}.") from None


def one_or_two(option: str, text: str | None) -> tuple[float, float] | None:
    from jaxtex.carma.model import step_pair

    if text is None:
        return None
    values = numbers(option, text, float, "2 or 2,1.5")
    return step_pair(values if len(values) > 1 else values[0], option)


def order_from(text: str) -> Any:
    from jaxtex.carma.fitting.options import checked_orders

    if text.lower() == "bic":
        return "bic"
    values = numbers("--order", text, int, "2,1 or 2,1,3,0")
    if len(values) not in (2, 4):
        raise InputError(f"--order takes P,Q or P,Q,P,Q or bic, not {text!r}.")
    return checked_orders((values[:2], values[-2:]))


def step_text(attrs: Any) -> str:
    y, x = attrs["step"]
    return f"step {y:g}{f' × {x:g}' * bool(x != y)} {attrs.get('step_units', '')}".strip()
