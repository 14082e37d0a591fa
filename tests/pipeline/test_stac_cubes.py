"""Cubes shaped as odc-stac and stackstac make them, through the accessor to a file."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from archives import CRS, TRANSFORM, ground

import clearscene  # noqa: F401

TRUTH = ground(8, 2, 40, 48)
DATES = pd.date_range("2021-01-01", periods=8, freq="5D")


def axes(inset):
    return {
        "y": TRANSFORM.f + TRANSFORM.e * (np.arange(40) + inset),
        "x": TRANSFORM.c + TRANSFORM.a * (np.arange(48) + inset),
    }


def clouded():
    values = TRUTH.copy()
    values[3, :, 10:20] = np.nan
    return values


def odc_dataset():
    stored = np.nan_to_num(clouded() * 1e4).astype("uint16")
    dims = ("time", "y", "x")
    bands = {name: (dims, stored[:, i], {"nodata": 0}) for i, name in enumerate(["red", "nir"])}
    bands["scl"] = (dims, np.full(stored[:, 0].shape, 4, "uint8"), {"nodata": 0})
    return xr.Dataset(bands, {"time": DATES, **axes(0.5)}).rio.write_crs(CRS).chunk(time=1)


def stackstac_array(inset):
    coords = {
        "time": DATES,
        "band": ["red", "nir"],
        **axes(inset),
        "id": ("time", [f"item-{i}" for i in range(8)]),
        "proj:shape": np.array({10980}, object),
        "gsd": ("band", np.array([10, None], object)),
        "epsg": 32633,
    }
    attrs = {"spec": object(), "crs": "epsg:32633", "transform": TRANSFORM, "resolution": 30}
    cube = xr.DataArray(clouded() * 1e4, coords, ("time", "band", "y", "x"), attrs=attrs)
    return cube.chunk(time=1, band=1)


@pytest.mark.parametrize(
    "make", [odc_dataset, lambda: stackstac_array(0), lambda: stackstac_array(0.5)]
)
def test_it_comes_back_in_its_own_shape_and_is_saved_on_its_grid(make, tmp_path):
    given = make()
    clean = given.clearscene.denoise().clearscene.destripe().clearscene.decloud()
    assert type(clean) is type(given)
    assert (clean.sizes, set(clean.coords)) == (given.sizes, set(given.coords))
    with rasterio.open(clean.clearscene.save(tmp_path / "clean.tif")) as file:
        assert (file.crs, file.transform) == (CRS, TRANSFORM)
        np.testing.assert_allclose(file.read().reshape(TRUTH.shape), TRUTH * 1e4, atol=200)
