import numpy as np
import pytest
from scipy import ndimage, signal

import napari_surelet as sl
import simulated as sim

FROM_STARS = "psf-from-stars"


def sparse_stars(rng):
    return sim.stars(rng, (320, 320), 0.0005)


def difference(psf, kernel):
    """Between two kernels at their best shift, as a share of the second's norm."""
    ours, theirs = psf.kernel(), kernel / kernel.sum()
    spectra = [np.fft.fft2(it, (128, 128)) for it in (ours[:128, :128], theirs)]
    padded = np.fft.ifftshift(np.pad(np.fft.fftshift(spectra[0] * spectra[1].conj()), 448))
    overlap = 64 * np.fft.ifft2(padded).real.max()
    return np.sqrt(abs(np.sum(ours**2) + np.sum(theirs**2) - 2 * overlap) / np.sum(theirs**2))


def jump():
    return 0.7 * sim.gaussian(3) + 0.3 * ndimage.shift(sim.gaussian(3), (1, 3))


def coma():
    y, x = sim.plane(12)
    return sum(np.exp(-(y**2 + (x - it) ** 2) / (3 + it**2 / 2) - it / 1.5) for it in range(6))


def rings():
    y, x = np.fft.fftfreq(256)[:, None], np.fft.fftfreq(256)
    pupil = abs(np.hypot(y, x) - 0.1) < 0.045
    return np.fft.fftshift(abs(np.fft.fft2(pupil)) ** 2)[108:149, 108:149]


@pytest.mark.parametrize("blur", [sim.gaussian, sim.jinc, sim.moffat])
def test_round_stars_give_their_profile(blur):
    found = sim.estimate(sim.observed(sim.stars, blur(4), 40))
    # A jinc's cut-off is so clear that the spectrum may be the more certain.
    assert found.reliable
    assert sim.codes(found) == [FROM_STARS] or blur is sim.jinc
    assert found.psf.kernel().max() == pytest.approx(blur(4).max() / blur(4).sum(), rel=0.06)
    assert found.psf.fwhm == pytest.approx([4, 4], rel=0.03)


@pytest.mark.parametrize("blur", [jump, coma, rings])
def test_lopsided_and_ringed_stars_give_their_own_image(blur):
    found = sim.estimate(sim.observed(sparse_stars, blur(), 35))
    assert (found.reliable, sim.codes(found)) == (True, [FROM_STARS])
    assert difference(found.psf, blur()) < 0.06
    assert difference(sl.Gaussian(found.psf.fwhm), blur()) > 0.12


def test_the_light_of_the_first_ring_is_kept_on_a_slope():
    image = sim.observed(sparse_stars, rings(), 35) + 0.3 * np.arange(320)
    shares = []
    for kernel in (sim.estimate(image).psf.kernel(), rings()):
        radius = np.hypot(*sim.plane(len(kernel) // 2))
        shares.append(kernel[(radius > 4) & (radius < 9)].sum() / kernel[radius <= 4].sum())
    assert shares[0] == pytest.approx(shares[1], rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_stars_lead_on_a_nebula_with_the_noise_of_a_registered_stack(seed):
    rng = np.random.default_rng(seed)
    light = sim.blurred(sim.nebula(rng, (320, 320)), sim.moffat(3.5))
    noise = signal.convolve2d(rng.normal(size=light.shape), np.outer(*[[1, 4, 1]] * 2) / 18, "same")
    found = sim.estimate(light + noise * np.sqrt(light) / 4)
    assert (found.reliable, sim.codes(found)) == (True, [FROM_STARS, "correlated-noise"])
    assert found.psf.fwhm == pytest.approx([3.5, 3.5], rel=0.05)


def test_a_named_family_is_kept_among_stars():
    assert type(sim.estimate(sim.observed(sim.stars, sim.moffat(4)), "gaussian").psf) is sl.Gaussian


def test_discs_of_one_size_and_brightness_are_not_taken_for_stars():
    rng = np.random.default_rng(0)
    discs = sim.blurred(9000.0 * (rng.random((256, 256)) < 0.0004), sim.disc(7))
    found = sim.estimate(sim.noisy(rng, sim.blurred(discs, sim.gaussian(2.5)), 35))
    assert FROM_STARS not in sim.codes(found)
    assert max(found.psf.fwhm) < 3.5
