"""Redraw the pictures that are named on the command line, or all of them."""

import sys
import warnings

import matplotlib as mpl

from docs.pictures.catalogue import PICTURES
from docs.pictures.files import IMAGES, write
from jaxtex import StatusWarning

if __name__ == "__main__":
    mpl.use("agg")
    warnings.simplefilter("ignore", StatusWarning)  # real images raise flags, and the pages discuss them
    files = {name.partition(".")[0]: name for name in PICTURES}
    if unknown := set(sys.argv[1:]) - set(files):
        sys.exit(f"There is no picture {unknown.pop()}. Choose from {', '.join(files)}.")
    for name in sys.argv[1:] or files:
        write(PICTURES[files[name]](), path := IMAGES / files[name])
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB", flush=True)
