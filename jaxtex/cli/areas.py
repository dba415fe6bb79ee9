"""--mask and --regions, for the commands that take them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtex.errors import InputError
from jaxtex.io.paths import PLACEHOLDER, first_bytes, named_after

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Areas:
    """The files of each input. It holds paths alone, so a worker reads them where it reads the image."""

    files: dict[str, dict[str, Path]]  # by the input's resolved path, and then by keyword

    @classmethod
    def of(cls, inputs: Sequence[Path], mask: Path | None, regions: Path | None, patch: int | None = None) -> "Areas":
        """`{name}` in either path stands for the name of each input. A file that all share must exist."""
        if regions is not None and patch is not None:
            raise InputError(
                "--regions and --patch are two ways to cut an image. Give one, or use --mask with --patch."
            )
        given = {keyword: path for keyword, path in (("mask", mask), ("regions", regions)) if path is not None}
        for path in given.values():
            if PLACEHOLDER not in str(path) and not path.is_dir():
                first_bytes(path)
        return cls(
            {
                str(file.resolve()): {key: named_after(path, file).absolute() for key, path in given.items()}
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
        from jaxtex.io.masks import read_mask_for
        from jaxtex.io.regions import read_regions

        own = self.files[image.encoding["source"]] if self.files else {}
        return {key: (read_mask_for if key == "mask" else read_regions)(path, image) for key, path in own.items()}
