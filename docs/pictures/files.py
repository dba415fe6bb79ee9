"""Pages in, small pictures out."""

import contextlib
import io
import re
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).parents[1]
IMAGES = DOCS / "images"
MOST_BYTES = 155_000
_WIDTH = 1100  # pixels, a little more than the site's column of text


def code_of(page: Path) -> str:
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@cache
def _variables_of(page: str) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(code_of(DOCS / page), variables)
    return variables


def figure_of(page: str, name: str = "figure") -> Figure:
    """The figure that a page's own code draws, so that the two cannot differ."""
    return _variables_of(page)[name]


def write(figure: Figure, path: Path) -> None:
    """JPEG suits textures, and a PNG with a palette suits lines."""
    figure.savefig(rendered := io.BytesIO(), format="png", dpi=_WIDTH / figure.get_figwidth(), bbox_inches="tight")
    picture = Image.open(rendered).convert("RGB")
    if path.suffix == ".png":
        picture.quantize(method=Image.Quantize.FASTOCTREE).save(path, optimize=True)
        return
    for quality in range(80, 0, -10):
        picture.save(path, quality=quality, optimize=True)
        if path.stat().st_size <= MOST_BYTES:
            return
