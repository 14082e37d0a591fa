import numpy as np
import pytest

from clearscene.quality.clouds import add_clouds, rre


def test_simulated_cloud_has_the_cover_asked_for_and_leaves_the_rest_alone():
    clear = np.full((20, 3, 40, 50), 40, "f4")
    cloudy, opacity = add_clouds(clear, np.random.default_rng(0), cover=0.3, white=255)
    overcast = (opacity == 1).all(axis=(1, 2))
    assert overcast.sum() == 2
    assert (opacity[~overcast] > 0).mean() == pytest.approx(0.3, abs=0.05)
    assert ((opacity > 0) & (opacity < 1)).any()
    assert (cloudy[:, 0][opacity == 0] == 40).all()
    assert (cloudy[:, 0][opacity == 1] > 200).all()


def test_rre_is_a_squared_ratio_over_the_known_truth():
    assert rre(np.array([3.0, 5, 9]), np.array([3.0, 4, np.nan])) == pytest.approx(1 / 25)
    assert np.isnan(rre(np.array([np.nan]), np.array([1.0])))
