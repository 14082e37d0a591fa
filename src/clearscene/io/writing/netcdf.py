"""Exporting a store as one NetCDF-4 file with CF metadata."""

from pathlib import Path

from clearscene.io.writing.metadata import is_image
from clearscene.io.writing.store import open_store


def export_netcdf(store: Path, path: Path) -> None:
    """One process writes, chunk by chunk, since HDF5 allows only one writer."""
    dataset = open_store(store, packed=True, lazy=True)
    dataset.attrs["clearscene_complete"] = 1  # NetCDF has no booleans
    texts = {
        k: (c.dims, c.values.astype(object))
        for k, c in dataset.coords.items()
        if c.dtype.kind in "OT"
    }
    dataset = dataset.assign_coords(texts)
    for variable in dataset.variables.values():
        chunks = variable.encoding.get("chunks")
        variable.attrs.pop("_CRS", None)
        variable.encoding = {"_FillValue": variable.attrs.pop("_FillValue", None)}
        if is_image(variable):
            variable.encoding |= {"chunksizes": chunks, "zlib": True, "complevel": 1}
    dataset.to_netcdf(path, engine="h5netcdf", compute=False).compute(scheduler="synchronous")
