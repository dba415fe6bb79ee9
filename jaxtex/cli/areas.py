"""--mask and --regions, for the commands that take them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Areas:
    """The files of each input. It holds paths alone, so a worker reads them where it reads the image."""

    files: dict[str, dict[str, Path]]  # by the input's resolved path, and then by keyword

    @classmethod
    def of(cls, inputs: Sequence[Path], mask: Path | None, regions: Path | None) -> "Areas":
        """`{name}` in either path stands for the name of each input. A file that all share must exist."""
        from jaxtex.cli.running.outputs import PLACEHOLDER, named_after
        from jaxtex.paths import first_bytes

        given = {keyword: path for keyword, path in (("mask", mask), ("regions", regions)) if path is not None}
        for path in given.values():
            if PLACEHOLDER not in str(path) and not path.is_dir():
                first_bytes(path)
        return cls(
            {
                str(file.resolve()): {key: (named_after(path, file) or path).absolute() for key, path in given.items()}
                for file in inputs
                if given
            }
        )

    @property
    def inputs(self) -> list[Path]:
        """What no output may replace."""
        return list(dict.fromkeys(path for own in self.files.values() for path in own.values()))

    def keywords(self, image: "xr.DataArray") -> dict[str, Any]:
        """`mask` and `regions` for the verb, where they were given."""
        from jaxtex.io.masks import read_mask
        from jaxtex.io.regions import read_regions

        own = self.files[image.encoding["source"]] if self.files else {}
        return {key: read_mask(path) if key == "mask" else read_regions(path, image) for key, path in own.items()}
