import jax
import numpy as np
import pytest
import pywt
from jax.test_util import check_grads

from jaxtex import InputError, fbm

pytestmark = pytest.mark.usefixtures("float64")
SHAPE = (32, 24)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def penalty_of_field(field, hurst, form, **options):
    shared = {"form": form, "vector": options.pop("vector", False)}
    chain = jax.jit(lambda field: fbm.penalty(fbm.analyse(field, hurst, **shared), hurst, **shared, **options))
    return np.asarray(chain(field))


@pytest.mark.parametrize("periodic", [True, False])
def test_a_wave_is_an_eigenfunction_of_the_fractional_laplacian(periodic):
    down, along = (np.pi * (4 if periodic else 3) / side for side in SHAPE)
    wave = np.outer(np.cos(down * (np.arange(32) + 0.5)), np.cos(along * (np.arange(24) + 0.5)))
    found = fbm.fractional_laplacian(wave + 5, -0.3, periodic=periodic)
    np.testing.assert_allclose(found, (down**2 + along**2) ** -0.3 * wave, atol=1e-12)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(("hurst", "tolerance"), [(1 / 3, 1e-5), (1, 1e-11), (2, 1e-9)])
def test_the_three_forms_agree(hurst, tolerance, vector):
    white = noise(2, *SHAPE)
    fields = fbm.synthesise(white, hurst, form="spectral", vector=vector)
    radius = 2 * np.pi * np.hypot(np.fft.fftfreq(32)[:, None], np.fft.fftfreq(24))
    expected = (radius ** (2 * hurst + 2) * abs(np.fft.fft2(fields, norm="ortho")) ** 2).reshape(2, -1).sum(1) / 2
    np.testing.assert_allclose(fbm.penalty(fields, hurst, vector=vector), expected, rtol=1e-11)
    np.testing.assert_allclose(fbm.penalty(white, hurst, form="spectral"), expected, rtol=1e-11)
    np.testing.assert_allclose(penalty_of_field(fields, hurst, "spatial", vector=vector), expected, rtol=tolerance)


@pytest.mark.parametrize("form", ["spectral", "spatial"])
@pytest.mark.parametrize("shape", [SHAPE, (9, 14)])
def test_synthesis_undoes_analysis(form, shape):
    for vector in (False, True):
        field = fbm.simulate(shape, 0.5, vector=vector) + (0 if vector else 3)
        options = {"hurst": 0.5, "form": form, "vector": vector}
        back = jax.jit(lambda field, options=options: fbm.synthesise(fbm.analyse(field, **options), **options))(field)
        np.testing.assert_allclose(back, field, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Level value")
def test_algorithm_1_is_the_adjoint_of_algorithm_2():
    white, force = noise(32, 32), fbm.simulate(32, 0, vector=True) + fbm.simulate(32, 0, vector=True, seed=1)[::-1]
    down, along = 2 * np.pi * np.fft.fftfreq(32)[:, None], 2 * np.pi * np.fft.fftfreq(32)
    u, v = np.fft.fft2(force)
    scalar = np.fft.ifft2(1j * (along * v - down * u) * np.maximum(np.hypot(down, along), 1e-3) ** (-7 / 3)).real
    gradient = pywt.fswavedecn(scalar, "coif5", "periodization", levels=5).coeffs

    def work(white):
        return (fbm.synthesise(white, 1 / 3, form="spectral", vector=True) * force).sum()

    assert work(white) == pytest.approx(np.vdot(white, gradient), rel=1e-10)
    np.testing.assert_allclose(jax.jit(jax.grad(work))(white), gradient, atol=1e-9)


@pytest.mark.parametrize("form", ["fourier", "spectral", "spatial"])
def test_gradients_match_finite_differences(form):
    penalty = jax.jit(lambda values: fbm.penalty(values, 1 / 3, form=form, band=(3, 12)))
    check_grads(penalty, (noise(*SHAPE),), order=1, modes=["rev"])


def test_the_penalty_is_differentiable_in_hurst():
    check_grads(jax.jit(fbm.penalty), (noise(*SHAPE), 0.4), order=1, modes=["rev"])


def test_a_band_leaves_other_scales_free():
    inside, outside = (np.tile(np.sin(2 * np.pi * np.arange(64) * cycles / 64), (64, 1)) for cycles in (6, 23))
    expected = float(fbm.penalty(inside, 1 / 3))
    assert fbm.penalty(inside + outside, 1 / 3, band=(8, 16)) == pytest.approx(expected)
    spectral, spatial = (
        penalty_of_field(inside + outside / 8, 1 / 3, form, band=(8, 16)) for form in ("spectral", "spatial")
    )
    assert spectral == pytest.approx(expected, rel=0.05)
    assert spatial == pytest.approx(spectral, rel=1e-3)


@pytest.mark.parametrize("form", ["spectral", "spatial"])
def test_float32_stays_float32_and_lowers_for_cuda(form):
    def chain(flow):
        options = {"hurst": 1 / 3, "form": form, "vector": True}
        coefficients = fbm.analyse(flow, **options)
        return fbm.penalty(coefficients, **options) + fbm.penalty(fbm.synthesise(coefficients, **options), 1.0)

    exported = jax.export.export(jax.jit(chain), platforms=["cuda"])(noise(2, *SHAPE).astype(np.float32))
    assert exported.out_avals[0].dtype == np.float32


def test_the_spatial_form_uses_no_fft():
    def both(values):
        options = {"hurst": 1 / 3, "form": "spatial", "vector": True}
        return fbm.penalty(values, **options), fbm.synthesise(values, **options)

    assert "fft" not in str(jax.make_jaxpr(both)(noise(*SHAPE)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"form": "other"}, "form must be"),
        ({"vector": True}, "flows"),
        ({"band": (8, 4)}, "shortest and the longest"),
        ({"band": (4, 32), "form": "spectral"}, "up to 16 only"),
        ({"form": "spectral", "wavelet": "dmey"}, "nearly orthogonal"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        fbm.penalty(noise(*SHAPE), 0.5, **options)
