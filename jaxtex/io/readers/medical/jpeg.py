"""A plugin by which pydicom decodes with imagecodecs the kinds of JPEG that Pillow does not know, or knows in part."""

from typing import Any

import numpy as np

_PREFIX = "1.2.840.10008.1.2.4."
_DECODERS = {
    **dict.fromkeys(("51", "57", "70"), "jpeg8_decode"),  # 12-bit and lossless
    **dict.fromkeys(("80", "81"), "jpegls_decode"),
    **dict.fromkeys(("90", "91", "201", "202", "203"), "jpeg2k_decode"),
}


def is_available(syntax: str) -> bool:
    return syntax.removeprefix(_PREFIX) in _DECODERS


def decode_frame(data: bytes, runner: Any) -> bytes:
    import imagecodecs

    name = _DECODERS[runner.transfer_syntax.removeprefix(_PREFIX)]
    if name == "jpeg8_decode" and b"\xff\xd9" not in data[-16:]:  # libjpeg would make up the rest
        raise ValueError("a frame has no end mark")
    # DICOM's header names the colour space, and pydicom converts it.
    as_stored = {"colorspace": "RGB", "outcolorspace": "RGB"} if runner.samples_per_pixel == 3 else {}
    samples: np.ndarray = getattr(imagecodecs, name)(data, **(as_stored if name == "jpeg8_decode" else {}))
    runner.set_option("planar_configuration", 0)
    if name == "jpeg2k_decode" and runner.samples_per_pixel == 3 and "CT" in runner.photometric_interpretation:
        runner.set_option("photometric_interpretation", "RGB")  # the codec undoes YBR_ICT and YBR_RCT
    samples = samples.astype(f"<{'ui'[runner.pixel_representation]}{runner.bits_allocated // 8}")
    unused = (runner.bits_allocated - runner.bits_stored) * runner.pixel_representation
    return (samples << unused >> unused).tobytes()  # JPEG has no sign: it is the highest stored bit
