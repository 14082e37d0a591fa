import numpy as np
import pytest
from skimage import metrics
from stripes_reference import ground

from clearscene.errors import InputError
from clearscene.quality import measures
from clearscene.quality.stripes import add_stripes

TRUTH = ground(60, 80)
NOISY = TRUTH + np.random.default_rng(1).normal(0, 0.05, TRUTH.shape)


def test_psnr_and_ssim_match_scikit_image():
    expected = metrics.peak_signal_noise_ratio(TRUTH, NOISY, data_range=1)
    assert measures.psnr(NOISY, TRUTH, 1) == pytest.approx(expected)
    expected = metrics.structural_similarity(
        TRUTH, NOISY, data_range=np.ptp(TRUTH), gaussian_weights=True, use_sample_covariance=False
    )
    assert measures.ssim(NOISY, TRUTH) == pytest.approx(expected)
    assert (measures.psnr(TRUTH, TRUTH), measures.ssim(TRUTH, TRUTH)) == (np.inf, pytest.approx(1))


def test_unsigned_integers_do_not_wrap():
    low, high = np.zeros((4, 4), "u1"), np.full((4, 4), 51, "u1")
    assert measures.psnr(low, high, 255) == pytest.approx(20 * np.log10(5))


@pytest.mark.parametrize(
    "measure", [measures.psnr, measures.ssim, measures.relative_stripe_error, measures.mrd]
)
def test_no_data_is_left_out(measure):
    holed = NOISY.copy()
    holed[:, 40:] = np.nan
    holed[0, 50] = np.inf
    assert measure(holed, TRUTH) == pytest.approx(measure(NOISY[:, :40], TRUTH[:, :40]), rel=0.05)
    assert np.isnan(measure(holed * np.nan, TRUTH))
    with pytest.raises(InputError, match="one shape"):
        measure(NOISY[1:], TRUTH)


def test_the_ratios_by_hand():
    assert measures.relative_stripe_error([[3, 3]], [[3, 4]]) == pytest.approx(0.2)
    assert measures.icv([[9, 11, np.nan]]) == pytest.approx(10)
    assert measures.icv([[2, 2]]) == np.inf
    assert measures.mrd([[11, -18, 5]], [[10, -20, 0]]) == pytest.approx(10)


def test_the_profile_is_the_mean_of_each_line():
    image = np.array([[1, 2, np.nan], [3, np.nan, np.nan]])
    np.testing.assert_array_equal(measures.cross_track_profile(image), [2, 2, np.nan])
    np.testing.assert_array_equal(measures.cross_track_profile(image, "horizontal"), [1.5, 3])


def test_the_spectrum_peaks_at_the_period():
    image = np.random.default_rng(0).normal(5, 0.1, (300, 80)) + np.cos(np.arange(80) * np.pi / 5)
    frequencies, power = measures.power_spectrum(image.T, "horizontal")
    assert frequencies[power.argmax()] == pytest.approx(0.1)
    assert np.median(power) == pytest.approx(0.01, rel=0.1)
    image[:100] = np.nan
    assert measures.power_spectrum(image)[1].max() == pytest.approx(power.max(), rel=0.01)


@pytest.mark.parametrize("period", [None, 10])
def test_simulated_stripes_have_their_share_and_intensity(period):
    stripes = add_stripes(np.zeros((2, 5, 100), "u1"), 50, 0.2, period=period, rng=0)
    line = stripes[0, 0]
    assert (stripes == line).all()
    assert [(line == level).sum() for level in (-50, 0, 50)] == [10, 80, 10]
    assert (line == np.roll(line, 10)).all() == (period is not None)
    turned = add_stripes(np.zeros((100, 5)), 50, 0.2, period=period, direction="horizontal", rng=0)
    np.testing.assert_array_equal(turned.T, stripes[0])


@pytest.mark.parametrize("options", [{"ratio": 20}, {"period": 0}, {"direction": "up"}])
def test_the_simulator_refuses_nonsense(options):
    with pytest.raises(InputError, match=next(iter(options))):
        add_stripes(TRUTH, **{"intensity": 0.1, "ratio": 0.2, **options})
