"""The core and the drivers lower for CUDA. This needs no GPU, and shows nothing about speed."""

import re
from functools import partial

import jax
import numpy as np
import pytest

from jaxtex import carma, fbm, flow, multifractal
from jaxtex.inference import SamplerSettings, chains, minimise
from jaxtex.multifractal.amplitudes import moments_of_patches

IMAGE = np.zeros((64, 64), np.float32)
AXIS = carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1])
MODEL = carma.Model(AXIS, AXIS)


def sampled(model, data):
    fixed, first = (model, SamplerSettings(1, 8, 8, 0.8, "lockstep"), True), np.zeros((1, 1), int)
    job = chains.Job(jax.tree.map(lambda leaf: leaf[None], data), jax.random.key(0), first[0], first, 1)
    return chains.run_slice(*fixed, job, chains.no_progress(*fixed, job), np.int32(99)).outputs


def both(image):
    return image[None].repeat(2, 0)


def with_gradient(function):
    return jax.value_and_grad(function)


# Each name in a family's `__all__` that takes and returns JAX arrays has a case here.
CASES = {
    "multifractal.log_leaders": multifractal.log_leaders,
    "multifractal.statistics": partial(multifractal.statistics, method="auto", integrate=0.5),
    "multifractal.log_likelihood": with_gradient(
        lambda x: multifractal.log_likelihood(-0.04, 0.3, multifractal.statistics(x))
    ),
    "multifractal.numpyro_model": lambda x: sampled(
        multifractal.numpyro_model, multifractal.statistics(x, method="auto")
    ),
    "multifractal.fit": multifractal.fit,
    "multifractal fit, hankel": partial(multifractal.fit, method="hankel"),
    "multifractal window": lambda x: moments_of_patches(x, (40, 40), (12, 12), (3, 3)),
    "carma.fit": with_gradient(lambda x: carma.fit(x).pole_real.sum()),
    "carma.statistics": lambda x: carma.log_likelihood(MODEL, carma.statistics(x), aperture=True),
    "carma.log_likelihood": with_gradient(partial(carma.log_likelihood, MODEL)),
    "carma whitening": with_gradient(partial(carma.log_likelihood, MODEL, method="whitening")),
    "carma nugget": lambda x: jax.grad(carma.log_likelihood)(MODEL, x, nugget=1.0),
    "carma.numpyro_model": lambda x: sampled(carma.numpyro_model, carma.statistics(x)),
    "fbm.fractional_laplacian": partial(fbm.fractional_laplacian, power=0.3, periodic=False),
    "fbm.penalty": with_gradient(partial(fbm.penalty, hurst=1 / 3, form="spatial")),
    "fbm.analyse": partial(fbm.analyse, hurst=1 / 3, form="spectral"),
    "fbm.synthesise": partial(fbm.synthesise, hurst=1 / 3, form="spatial", vector=True),
    "fbm.fit": with_gradient(lambda x: fbm.fit(both(x)).hurst.sum()),
    "fbm.statistics": partial(fbm.statistics, psf=np.ones((3, 3))),
    "fbm.log_likelihood": with_gradient(lambda x: fbm.log_likelihood(0.5, 1.0, 0.1, fbm.statistics(x, blur=0))),
    "fbm.numpyro_model": lambda x: sampled(fbm.numpyro_model, fbm.statistics(x, blur=0)),
    "fbm.objective": with_gradient(lambda x: fbm.objective(x, x, 0.5, 1.0, 0.1)),
    "fbm.map_estimate": lambda x: fbm.map_estimate(x, 0.5, 1.0, 0.1, mask=x > 0),
    "flow.fit": with_gradient(lambda x: flow.fit(x[:32, :32], x[32:, 32:], smoothing=1 + x[:32, 32:]).u.mean()),
    "flow.warp": lambda x: flow.warp(x, both(x)),
    "flow.objective": lambda x: minimise(partial(flow.objective, first=x, second=x, smoothing=1), both(x)),
}
VERBS = {"estimate", "estimate_map", "sample", "simulate", "spectrum", "restore", "resample", "segment", "aliases"}
FLOW_VERBS = {"statistics", "ensemble"}


def test_no_core_function_is_left_out():
    for family in (multifractal, carma, fbm, flow):
        names = {name for name in family.__all__ if name.islower()} - VERBS - (FLOW_VERBS if family is flow else set())
        assert {f"{family.__name__.removeprefix('jaxtex.')}.{name}" for name in names} <= CASES.keys()


def faults(function):
    """Calls to the host, and float32 products that a GPU may round."""
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(IMAGE).mlir_module()
    lines = re.sub(r"loc\(.*", "", module).splitlines()
    products = [line for line in lines if re.search(r"stablehlo\.(dot_general|convolution).*f32>", line)]
    return [line for line in lines if "callback" in line] + [line for line in products if "HIGHEST" not in line]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", CASES)
def test_it_lowers_for_cuda_with_full_precision_and_no_call_to_the_host(name):
    assert not faults(CASES[name])


def test_a_product_at_default_precision_is_found():
    assert faults(lambda x: x @ x)
