"""Classifiers built on scikit-image and scikit-learn, and the rescaling by Pillow that they and the test images get."""

import numpy as np
from PIL import Image
from skimage.feature import graycomatrix, graycoprops, local_binary_pattern
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def rescaled(image, factor, method=Image.LANCZOS):
    """To a step `factor` times longer. Without a `method`, rows and columns are dropped."""
    if method is None:
        return image[::factor, ::factor]
    height, width = (int(side / factor) for side in image.shape)
    box = (0, 0, min(width * factor, image.shape[1]), min(height * factor, len(image)))
    return np.array(Image.fromarray(image.astype(np.float32)).resize((width, height), method, box))


def as_bytes(image):
    return np.clip(np.round(image), 0, 255).astype(np.uint8)


def lbp(image):
    """Roots of the histograms of local binary patterns, with 8 neighbours at radii of 1 and 2."""
    codes = [local_binary_pattern(as_bytes(image), 8, radius, "nri_uniform")[2:-2, 2:-2] for radius in (1, 2)]
    return np.sqrt([np.bincount(each.astype(int).ravel(), minlength=59) / each.size for each in codes]).ravel()


def glcm(image):
    """Four properties of the co-occurrence matrices of 32 grey levels, at three distances and in four directions."""
    matrices = graycomatrix(as_bytes(image) // 8, [1, 2, 4], np.arange(4) * np.pi / 4, 32, symmetric=True, normed=True)
    return np.ravel([graycoprops(matrices, name) for name in ("contrast", "homogeneity", "energy", "correlation")])


def peer_predictions(examples, labels, tests):
    """By the name of the peer. The examples have been rescaled to the step of the tests."""
    predictions = {}
    for name, features, scaling in (("LBP", lbp, []), ("GLCM", glcm, [StandardScaler()])):
        known, seen = ([features(image) for image in images] for images in (examples, tests))
        rules = {
            "nearest example": make_pipeline(*scaling, KNeighborsClassifier(1)),
            "linear discriminant": LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
        }
        predictions |= {f"{name}, {rule}": each.fit(known, labels).predict(seen) for rule, each in rules.items()}
    return predictions
