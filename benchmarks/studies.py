"""What a study relies on: one band for several pixel sizes, the flag for a rim, and what c1, c2 and H are good for.

The real files are in $JAXTEX_DATA/real; what needs one that is absent is left out.
"""

import itertools
import os
from pathlib import Path

import numpy as np
import pywt.data
import skimage.data
import xarray as xr
from scipy import ndimage, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxtex
from benchmarks.carma.materials import on_kth_tips
from benchmarks.carma.texture_peers import glcm, lbp
from benchmarks.fbm.fields import crop, on_grid
from benchmarks.reporting import many, print_header, print_row, run
from jaxtex import fbm, multifractal
from jaxtex.data.status import Status

FAMILIES = {"c2": multifractal, "hurst": fbm}


def real(*names):
    paths = (Path(os.environ.get("JAXTEX_DATA", ""), "real", name) for name in names)
    return [jaxtex.read_image(path) for path in paths if path.exists()]


def tiles(image, side):
    rows, columns = (range(0, length - side + 1, side) for length in image.shape)
    return [np.asarray(image[top : top + side, left : left + side], "f4") for top in rows for left in columns]


def surfaces(side, count):
    rng = np.random.default_rng(1)
    scenes = [pywt.data.aero(), skimage.data.grass(), skimage.data.gravel(), skimage.data.moon()]
    scenes += [image.squeeze().values for image in real("surface_metropro.tif", "sar_grd.png", "mammogram.png")]
    textured = [tile for scene in scenes for tile in tiles(scene, side) if (np.diff(tile) != 0).mean() > 0.4]
    return {
        "fBm": np.array([crop(side, hurst, rng) for hurst in np.linspace(0.2, 0.8, count)], "f4"),
        "cascades": np.asarray(multifractal.simulate((count, side, side), -0.04, seed=1), "f4"),
        "real images": np.array(textured)[rng.permutation(len(textured))[:count]],
    }


def agreeing(first, second, name):
    """The share of pairs within two errors of their difference."""
    errors = np.hypot(first[f"{name}_sd"].values, second[f"{name}_sd"].values)
    gaps = abs(first[name].values - second[name].values)
    return f"{np.mean((gaps <= 2 * errors)[np.isfinite(gaps)]):.0%}"


def pixel_sizes():
    """Surfaces of 96 mm with pixels of 0.25 mm, and their means over larger pixels. All are compared with 0.5 mm."""
    titles = [f"{name}: {title}" for name in FAMILIES for title in ("mean difference", "error", "agree")]
    print_header("surfaces", "pixel (mm)", *titles)
    for kind, fine in surfaces(384, many(24)).items():
        found = {}
        for factor in (2, 1, 3, 4):
            means = fine.reshape(len(fine), -1, factor, 384 // factor, factor).mean((2, 4))
            images = xr.concat([on_grid(image, factor / 4, factor / 4, "mm") for image in means], "surface")
            cells = []
            for name, family in FAMILIES.items():
                own = found[name, factor] = family.estimate(images, wavelengths=("2 mm", "16 mm"))
                cells += [f"{(own[name] - found[name, 2][name]).mean():+.3f}", f"{own[f'{name}_sd'].median():.3f}"]
                cells.append(agreeing(own, found[name, 2], name))
            if factor != 2:
                print_row(f"{len(fine)} {kind}", factor / 4, *cells)


def rims():
    """Discs with a radius of 56 pixels. The rules were chosen on edges; the other two rims were held out."""
    radii, rng = np.hypot(*np.indices((128, 128)) - 63.5), np.random.default_rng(2)
    rim = ndimage.gaussian_filter((radii > 52).astype("f4"), 1)
    titles = [f"{name}: {title}" for name in FAMILIES for title in ("flagged", "misled", "of those, flagged")]
    print_header("textures", "the outer 4 pixels", *titles)
    for kind, clean in surfaces(128, many(48)).items():
        step = np.std(clean[:, 8:] - clean[:, :-8], (1, 2), keepdims=True)
        spoilt = {
            "as the rest": clean,
            "an edge of 2 steps": clean + 2 * step * rim,
            "an edge of 10 steps": clean + 10 * step * rim,
            "noise of 1 step": clean + step * rim * rng.normal(size=clean.shape),
            "blurred": clean + rim * (ndimage.gaussian_filter(clean, (0, 2, 2)) - clean),
        }
        images = np.array(list(spoilt.values()), "f4")
        found = {name: family.estimate(images, regions=radii < 56) for name, family in FAMILIES.items()}
        for row, change in enumerate(spoilt):
            cells = []
            for name, result in found.items():
                flagged = result.status.values[row] & Status.RIM > 0
                misled = abs(result[name][row] - result[name][0]).values > 2 * result[f"{name}_sd"].values[0]
                cells += [flagged.sum(), misled.sum(), (flagged & misled).sum()]
            print_row(f"{len(clean)} {kind}", change, *cells)


def tumours():
    print_header("scan", "margin", "pixels", "c2", "H")
    for scan in ("02_CT", "02_MR_T1"):
        files = real(f"{scan}_image.nii.gz", f"{scan}_mask.nii.gz")
        for margin in ("0 mm", "2 mm", "5 mm") if files else ():
            cells = []
            for name, family in FAMILIES.items():
                result = family.estimate(files[0], regions=files[1], margin=margin).squeeze()
                flag = ", `rim`" * bool(result.status & Status.RIM)
                cells.append(f"{result[name]:.3f} ± {result[f'{name}_sd']:.3f}{flag}")
            print_row(scan, margin, int(result.pixels), *cells)


@on_kth_tips
def features(images, labels, scales):
    """A linear discriminant, with a fold for each of the nine distances."""
    first, second = multifractal.estimate(images), fbm.estimate(images)
    ours = np.transpose([first.c1, first.c2, second.hurst])
    ours = np.where(np.isnan(ours), np.nanmedian(ours, 0), ours)
    peers = {"GLCM": np.array([glcm(image) for image in images]), "LBP": np.array([lbp(image) for image in images])}
    peers["GLCM and LBP"] = np.hstack(list(peers.values()))

    def percent_right(values, trained):
        rule = make_pipeline(StandardScaler(), LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"))
        folds = [trained(scales, scale) for scale in np.unique(scales)]
        return 100 * np.array([rule.fit(values[own], labels[own]).score(values[~own], labels[~own]) for own in folds])

    for title, trained in (("trained at eight distances", np.not_equal), ("trained at one", np.equal)):
        print_header(title, "% right", "with c1, c2 and H", "gain ± its error")
        for name, columns in {"c1": [0], "c2": [1], "H": [2], "c1, c2 and H": [0, 1, 2]}.items():
            print_row(name, f"{percent_right(ours[:, columns], trained).mean():.1f}", "", "")
        for name, values in peers.items():
            alone, joined = (percent_right(own, trained) for own in (values, np.hstack([values, ours])))
            gain = f"{np.mean(joined - alone):+.1f} ± {stats.sem(joined - alone):.1f}"
            print_row(name, f"{alone.mean():.1f}", f"{joined.mean():.1f}", gain)


def bands():
    """Maps at patch 64: each spectral band beside the next, and short waves beside long ones."""
    print_header("scene", "between", "pairs", *(f"{name}: {title}" for name in FAMILIES for title in ("r", "agree")))
    for scene in real("landsat7.tif", "sentinel2_10m.tif"):
        rows = {"spectral bands": [], "wavelengths of 2–6 and 6–24": []}
        for name, verb in (("c2", multifractal.estimate_map), ("hurst", fbm.estimate)):
            whole, *halves = (verb(scene, patch=64, wavelengths=band) for band in ((2, 24), (2, 6), (6, 24)))
            neighbours = [whole.isel({scene.dims[0]: part}) for part in (slice(-1), slice(1, None))]
            for cells, pair in zip(rows.values(), (neighbours, halves), strict=True):
                layers = zip(*(own[name].values.reshape(len(own[name]), -1) for own in pair), strict=True)
                ranks = itertools.starmap(lambda *own: stats.spearmanr(*own, nan_policy="omit")[0], layers)
                cells += [pair[0][name].size] * (not cells) + [f"{np.median(list(ranks)):.2f}", agreeing(*pair, name)]
        for between, cells in rows.items():
            print_row(Path(scene.encoding["source"]).name, between, *cells)


if __name__ == "__main__":
    run(pixel_sizes, rims, tumours, features, bands)
