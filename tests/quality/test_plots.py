import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from clearscene import InputError
from clearscene.quality import plots
from clearscene.quality.landscape import simulate_ground
from clearscene.quality.pictures import Scale, comparison
from clearscene.solvers.convergence import Convergence

DATES = pd.date_range("2021-03-01", periods=6, freq="5D")


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


@pytest.fixture
def clean():
    return xr.DataArray(np.random.default_rng(0).normal(5, 0.1, (40, 64)), dims=("y", "x"))


@pytest.fixture
def striped(clean):
    return clean + np.tile([1, 0, 0, 0, 0, 0, -1, 0], 8)


@pytest.fixture
def details():
    values = np.random.default_rng(0).random((6, 4, 5))
    layers = {"restored": values, "filled": values > 0.5, "sigma": values / 10}
    return xr.Dataset({k: (("time", "y", "x"), v) for k, v in layers.items()}, {"time": DATES})


def test_a_step_of_grey_is_the_same_amount_in_all_three_pictures():
    after, before = np.array([[[10.0, 100, np.nan]]]), np.array([[[50.0, 70, 5]]])
    grey = {k: v[0].astype(int) for k, v in comparison(before, after, Scale(0, 255)).items()}
    assert (grey["removed"][:2, 0] - 128).tolist() == [40, -30]
    assert (grey["before"] - grey["after"])[:2, 0].tolist() == [40, -30]
    assert [grey[name][2, 3] for name in ("before", "after", "removed")] == [255, 0, 0]


@pytest.mark.parametrize("value", [np.nan, np.inf, 0, -3e38, 1e-30])
def test_a_flat_or_empty_image_has_a_usable_scale(value):
    scale = Scale.of(np.full(9, value, np.float32))
    assert np.isfinite([scale.low, scale.high]).all() and scale.low < scale.high


def test_the_comparison_finds_true_colour_in_any_order(clean):
    cube = (clean * xr.DataArray([1, 9, 2, 3], {"band": ["Blue", "nir", "Green", "Red"]})).T
    picture = drawn(plots.plot_comparison(cube, cube)).axes[0].images[0].get_array()
    assert picture.shape == (40, 64, 4)
    assert (np.diff(picture[..., :3].astype(int)) < 0).all()


@pytest.mark.parametrize("direction", ["vertical", "horizontal"])
def test_the_profile_and_the_spectrum_show_the_stripes(striped, clean, direction):
    means = striped.mean("y")
    if direction == "horizontal":
        striped, clean = (image.rename(x="y", y="x") for image in (striped, clean))
    before, _ = drawn(plots.plot_profile(striped, clean, direction)).axes[0].lines
    np.testing.assert_allclose(before.get_ydata(), means)
    before, after = drawn(plots.plot_spectrum(striped, clean, direction)).axes[0].lines
    peaks = before.get_xdata()[before.get_ydata() > 10 * after.get_ydata()]
    assert peaks.tolist() == [1 / 8, 2 / 8, 3 / 8]


def test_cover_is_each_dates_share(details):
    bars = drawn(plots.plot_cover(details["filled"])).axes[0].collections[0].get_segments()
    np.testing.assert_allclose([bar[1, 1] for bar in bars], details["filled"].mean(("y", "x")))


def test_a_series_gives_filled_values_their_intervals(details):
    axes = drawn(plots.plot_series(details.isel(time=[3, 0, 5, 1, 2, 4]), [(2, 3)])).axes[0]
    values = details["restored"].values[:, 2, 3]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), values)
    intervals = [bar[:, 1] for bar in axes.collections[0].get_segments()]
    np.testing.assert_allclose(intervals, values[values > 0.5, None] * [0.804, 1.196])
    assert not plots.plot_series(details.drop_vars("sigma"), [(2, 3)]).axes[0].collections


def test_convergence_is_drawn_against_the_true_iteration():
    record = Convergence(0.9 ** np.arange(100)).summary()
    found = xr.Dataset({k: (("progress",) * v.ndim, v) for k, v in record.items()})
    (line,) = drawn(plots.plot_convergence(found)).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), 0.9 ** (line.get_xdata() - 1), rtol=1e-6)
    assert line.get_xdata()[-1] == 100


@pytest.mark.parametrize("plot", [plots.plot_comparison, plots.plot_profile, plots.plot_spectrum])
def test_images_without_data_plot_and_unfit_ones_are_refused(plot, clean):
    assert drawn(plot(clean * np.nan, clean * np.nan)).axes
    with pytest.raises(InputError, match=r"\.isel\(band=0\)"):
        plot(clean.expand_dims(band=2), clean.expand_dims(band=2))
    with pytest.raises(InputError, match="same part"):
        plot(clean, clean[1:])


def test_a_series_needs_dates_and_pixels_in_the_image(details):
    with pytest.raises(InputError, match="within 4 x 5"):
        plots.plot_series(details, [(4, 0)])
    with pytest.raises(InputError, match="Give dates"):
        plots.plot_cover(details["filled"].isel(time=0))


def test_plotting_leaves_pyplot_alone():
    code = (
        "import io, sys, xarray; from clearscene.quality.plots import plot_profile;"
        "image = xarray.DataArray([[1.0, 2.0]]); plot_profile(image, image).savefig(io.BytesIO());"
        "print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_simulated_ground_greens_in_summer_and_has_water():
    ground = simulate_ground(np.array([60, 190]), 96, np.random.default_rng(1))
    ndvi = (ground[:, 3] - ground[:, 0]) / (ground[:, 3] + ground[:, 0])
    assert ground.min() > 0 and ground.max() < 0.7
    assert ndvi[1].mean() > ndvi[0].mean() + 0.2
    assert 0.01 < (ndvi < 0).all(axis=0).mean() < 0.2
