"""The examples that `classify` and `segment` learn from."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxtex.cli import options
from jaxtex.cli.carma_options import ORDER_HELP, one_or_two, order_from
from jaxtex.errors import InputError

if TYPE_CHECKING:
    from jaxtex.carma import Classifier

Examples = Annotated[
    Path,
    Option(
        metavar="PATH",
        readable=False,
        help="A folder that holds a folder of images, or one image, for each class. Or a saved classifier.",
    ),
]
ExampleStep = Annotated[str | None, Option(metavar="T", help="Pixel size of the examples, as --step.")]
Order = Annotated[str | None, Option(metavar="P,Q", help=f"{ORDER_HELP}  [default: 2,1]")]
Camera = Annotated[
    bool | None,
    Option("--aperture/--points", help="Pixels are means over their area, or point samples.  [default: try both]"),
]

_SIDECARS = (".xml", ".ovr", ".prj", ".tfw", ".pgw", ".jgw", ".wld", ".hdr", ".md", ".db")


def example_files(path: Path) -> dict[Path, str]:
    """Each example with its label. A saved classifier has none."""
    if not path.is_dir():
        return {}

    def entries(folder: Path) -> list[Path]:
        return [
            entry
            for entry in sorted(folder.iterdir())
            if entry.name[0] != "." and entry.suffix.lower() not in _SIDECARS
        ]

    folders = [entry for entry in entries(path) if entry.is_dir()]
    labels = {} if folders else {file: file.stem for file in entries(path)}
    for folder in folders:
        if not entries(folder):
            raise InputError(f"{folder}: this class has no examples. Add some, or remove the folder.")
        labels |= dict.fromkeys(entries(folder), folder.name)
    if len(set(labels.values())) < 2:
        raise InputError(f"{path}: it must hold a folder of images for each class, and two classes or more.")
    return labels


def classifier_from(
    path: Path, step: str | None, order: str | None, aperture: bool | None, **reading: Any
) -> "Classifier":
    """`reading` holds the options of `read_image`, which apply to the examples too."""
    from jaxtex import carma, read_image
    from jaxtex.carma.classes.examples import each_image

    if not path.is_dir():
        classifier = carma.Classifier.load(path)
        options.dependent_options("a folder of examples", False, example_step=step, order=order, aperture=aperture)
        return classifier
    classifier, steps = carma.Classifier(order_from(order or "2,1"), aperture), one_or_two("--example-step", step)
    pairs = [
        (image, label)
        for file, label in example_files(path).items()
        for image in each_image(read_image(file, **reading))
    ]
    return classifier.fit([image for image, _ in pairs], [label for _, label in pairs], [steps] * len(pairs))
