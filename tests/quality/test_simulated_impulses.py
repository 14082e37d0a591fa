import numpy as np
import pytest

from clearscene import InputError
from clearscene.quality.impulses import add_impulses


@pytest.fixture
def bands():
    values = np.random.default_rng(0).random((2, 100, 100), "f4") * np.float32([[[1]], [[50]]])
    values[:, :10] = np.nan
    return values


def test_salt_and_pepper_takes_each_slices_extremes_and_spares_no_data(bands):
    noisy = add_impulses(bands, 0.2, rng=1)
    assert noisy.dtype == bands.dtype
    np.testing.assert_array_equal(np.isnan(noisy), np.isnan(bands))
    for before, after in zip(bands[:, 10:], noisy[:, 10:], strict=True):
        assert (before != after).mean() == pytest.approx(0.2, abs=0.02)
        assert set(after[before != after]) == {before.min(), before.max()}


def test_random_values_fill_the_limits(bands):
    values = add_impulses(bands, 1.0, "random-valued", 1, limits=(100, 200))[:, 10:]
    np.testing.assert_allclose(np.quantile(values, [0, 0.5, 1]), [100, 150, 200], atol=2)


@pytest.mark.parametrize(("share", "kind"), [(20, "salt-and-pepper"), (0.2, "gaussian")])
def test_bad_arguments_are_refused(bands, share, kind):
    with pytest.raises(InputError):
        add_impulses(bands, share, kind)
