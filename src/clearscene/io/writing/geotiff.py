"""Exporting a store as Cloud-Optimized GeoTIFFs."""

import json
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from clearscene.io.writing.metadata import is_image
from clearscene.io.writing.store import open_store

# A COG's tile holds every layer, so past this many a band-interleaved file reads far better.
_MOST_COG_LAYERS = 32
_CONTROL_POINTS_ACROSS = 24


def file_names(cube: xr.DataArray | xr.Dataset) -> list[str]:
    """A name for each date: the day where that is all there is, and a count for repeats."""
    if "time" not in cube.dims:
        return ["scene.tif"]
    stems = _dates(cube) or [f"step-{index:05}" for index in range(cube.sizes["time"])]
    seen: Counter[str] = Counter()
    names = []
    for stem in (stem.replace(":", "").partition(".")[0] for stem in stems):
        seen[stem] += 1
        names.append(f"{stem}.tif" if seen[stem] == 1 else f"{stem}_{seen[stem]}.tif")
    return names


def _dates(cube: xr.DataArray | xr.Dataset) -> list[str]:
    if "time" not in cube.dims or cube["time"].dtype.kind != "M":
        return []
    stamps = np.datetime_as_string(cube["time"].values, unit="s")
    return [stamp.removesuffix("T00:00:00") for stamp in stamps]


def exported_layers(store: Path) -> dict[str, int]:
    """The variables that become GeoTIFFs, each with the dates in one of its chunks."""
    dataset = open_store(store)
    return {
        str(name): layer.encoding["chunks"][0] if "time" in layer.dims else 1
        for name, layer in dataset.variables.items()
        if is_image(layer) and (name in dataset.data_vars or name == "cloud")
    }


def export_geotiffs(store: Path, name: str, files: Mapping[Path, Sequence[int]]) -> None:
    """Write each file with its dates of variable `name`, decoding each chunk once for them all."""
    dataset = open_store(store, packed=True)
    layer = dataset[name]
    tags = {"CLEARSCENE_PROVENANCE": _brief(dataset.attrs["clearscene_provenance"], files)}
    drafts = {path: path.with_name(f".{uuid4().hex}.draft") for path in files}
    try:
        with _gdal():
            with ExitStack() as stack:
                slots: dict[int, tuple[Any, int]] = {}
                for path, dates in files.items():
                    draft = stack.enter_context(_create(drafts[path], layer, dates, tags))
                    slots |= {date: (draft, place) for place, date in enumerate(dates)}
                _copy_values(layer, slots)
            for path, draft_path in drafts.items():
                _compress(draft_path, path)
    finally:
        for draft_path in drafts.values():
            draft_path.unlink(missing_ok=True)


def _brief(provenance: str, files: Mapping[Path, Sequence[int]]) -> str:
    """Each of thousands of files names the inputs of its own dates; the folder's list has all."""
    record = json.loads(provenance)
    by_date = record.get("inputs_by_date")
    if by_date and len(by_date) > 100:
        dates = sorted(date for wanted in files.values() for date in wanted)
        record["inputs_by_date"] = [by_date[date] for date in dates]
        record.pop("date_hashes", None)
    return json.dumps(record)


@contextmanager
def _gdal() -> Iterator[None]:
    with rasterio.Env(GDAL_CACHEMAX=64 * 2**20, GDAL_PAM_ENABLED="NO"), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


def _create(path: Path, layer: xr.DataArray, dates: Sequence[int], tags: dict[str, str]) -> Any:
    bands = [str(b) for b in layer["band"].values] if "band" in layer.dims else [str(layer.name)]
    count = len(dates) * len(bands)
    colour = bands == ["red", "green", "blue"] and count == 3 and layer.dtype == np.uint8
    draft = rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=layer.sizes["y"],
        width=layer.sizes["x"],
        count=count,
        dtype="uint8" if layer.dtype == bool else layer.dtype,
        nodata=np.nan if layer.dtype.kind == "f" else layer.attrs.get("_FillValue"),
        interleave="band",
        photometric="RGB" if colour else "MINISBLACK",
        BIGTIFF="IF_SAFER",
        SPARSE_OK=True,
        **_georeferencing(layer),
    )
    draft.descriptions = bands * len(dates)
    draft.scales = [layer.attrs.get("scale_factor", 1.0)] * count
    draft.offsets = [layer.attrs.get("add_offset", 0.0)] * count
    if isinstance(layer.attrs.get("units"), str):
        draft.units = [layer.attrs["units"]] * count
    draft.update_tags(**tags)
    stamps = _dates(layer)
    for index, (date, _) in enumerate(product(dates, bands) if stamps else (), start=1):
        draft.update_tags(index, DATE=stamps[date])
    return draft


def _georeferencing(layer: xr.DataArray) -> dict[str, Any]:
    if points := layer.rio.get_gcps():
        return {"gcps": points, "crs": layer.rio.crs}
    if all(name in layer.coords and is_image(layer[name]) for name in ("latitude", "longitude")):
        return {"gcps": _control_points(layer), "crs": "EPSG:4326"}
    if layer.rio.crs is None and not {"x", "y"} <= set(layer.coords):
        return {}
    return {"transform": layer.rio.transform(), "crs": layer.rio.crs}


def _control_points(layer: xr.DataArray) -> list[GroundControlPoint]:
    rows, columns = (
        np.unique(np.linspace(0, layer.sizes[dim] - 1, _CONTROL_POINTS_ACROSS).round().astype(int))
        for dim in "yx"
    )
    latitude, longitude = (
        layer[name].isel(y=rows, x=columns, time=0, missing_dims="ignore").values
        for name in ("latitude", "longitude")
    )
    return [
        GroundControlPoint(rows[i] + 0.5, columns[j] + 0.5, longitude[i, j], latitude[i, j])
        for i, j in np.argwhere(np.isfinite(latitude + longitude))
    ]


def _copy_values(layer: xr.DataArray, slots: Mapping[int, tuple[Any, int]]) -> None:
    """`slots` gives each date's open file, and its place among that file's dates."""
    chunk = {"time": 1, **dict(zip(layer.dims, layer.encoding["chunks"], strict=True))}
    bands, height, width = (layer.sizes.get(dim, 1) for dim in ("band", "y", "x"))
    across = chunk["x"] * max(2**23 // (chunk["time"] * chunk["y"] * chunk["x"]), 1)
    groups = sorted({date // chunk["time"] * chunk["time"] for date in slots})
    corners = product(range(0, height, chunk["y"]), range(0, width, across))
    for first, band, (top, left) in product(groups, range(bands), corners):
        where = {"y": slice(top, top + chunk["y"]), "x": slice(left, left + across)}
        where["time"] = slice(first, first + chunk["time"])
        values = layer.variable.isel({**where, "band": band}, missing_dims="ignore").values
        for date, image in enumerate(values.reshape(-1, *values.shape[-2:]), start=first):
            if date in slots:
                draft, place = slots[date]
                window = Window(left, top, *image.shape[::-1])
                draft.write(image.astype(draft.dtypes[0]), place * bands + band + 1, window=window)


def _compress(draft: Path, path: Path) -> None:
    with rasterio.open(draft) as source:
        options: dict[str, Any] = {"driver": "COG", "predictor": "YES", "level": 1}
        options["overview_resampling"] = "NEAREST" if source.dtypes[0] == "uint8" else "AVERAGE"
        if source.count > _MOST_COG_LAYERS:
            options = {"driver": "GTiff", "tiled": True, "interleave": "band", "zlevel": 1}
        whole = draft.with_suffix(".whole")
        try:
            rasterio.shutil.copy(source, whole, compress="DEFLATE", BIGTIFF="IF_SAFER", **options)
            whole.replace(path)
        finally:
            whole.unlink(missing_ok=True)
    draft.unlink()


def provenance_text(path: Path) -> str:
    with _gdal(), rasterio.open(path) as source:
        return source.tags()["CLEARSCENE_PROVENANCE"]
