"""Where a result goes: its format, and what may be replaced there."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from clearscene.errors import InputError
from clearscene.io.writing.metadata import uneven_axis

Format = Literal["zarr", "netcdf", "geotiff", "cogs"]

MANIFEST = "clearscene.json"
_MOST_TIFF_LAYERS = 65_535
_FORMATS: dict[str, Format] = {
    ".zarr": "zarr",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".tif": "geotiff",
    ".tiff": "geotiff",
}
# What file browsers and GIS programs leave beside files that were merely looked at.
_LITTER = (".DS_Store", "Thumbs.db", ".aux.xml")


@dataclass(frozen=True)
class Destination:
    path: Path
    format: Format

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> "Destination":
        text = os.fspath(given)
        if "://" in text or not text:
            raise InputError(
                f"The output {text!r} is not a path. Write to a local or shared file system, "
                "and copy the result from there."
            )
        path = Path(text).expanduser().resolve()
        suffix = Path(text).suffix.lower()
        if suffix in _FORMATS:
            return cls(path, _FORMATS[suffix])
        if suffix and not path.is_dir() and not text.endswith(("/", os.sep)):
            raise InputError(
                f"Cannot write the format of {text!r}. End the name in .zarr, .nc or .tif, "
                "or in / for a folder with one GeoTIFF a date."
            )
        return cls(path, "cogs")

    def for_part(self, name: str) -> "Destination":
        """The output of one tile or swath among several."""
        if self.format == "cogs":
            return Destination(self.path / name, self.format)
        return Destination(self.path.with_stem(f"{self.path.stem}_{name}"), self.format)

    @property
    def is_taken(self) -> bool:
        return any(self.path.iterdir()) if self.path.is_dir() else self.path.exists()

    def provenance(self) -> dict[str, Any]:
        """The record of the run that made what is here; empty if it was not clearscene."""
        try:
            return json.loads(self._provenance_text())
        except (OSError, KeyError, ValueError, TypeError):
            return {}

    def _provenance_text(self) -> str:
        if self.format == "cogs":
            return json.dumps(json.loads((self.path / MANIFEST).read_text())["provenance"])
        if self.format == "zarr" and (self.path / ".zattrs").exists():
            return json.loads((self.path / ".zattrs").read_text())["clearscene_provenance"]
        if self.format == "zarr":
            root = json.loads((self.path / "zarr.json").read_text())
            return root["attributes"]["clearscene_provenance"]
        if self.format == "netcdf":
            import h5py

            with h5py.File(self.path) as file:
                return file.attrs["clearscene_provenance"]
        from clearscene.io.writing.geotiff import provenance_text

        return provenance_text(self.path)

    def refuse_inputs(self, inputs: Iterable[str]) -> None:
        for name in {name for name in inputs if "://" not in name}:
            source = Path(name).resolve()
            if source.is_relative_to(self.path) or self.path.is_relative_to(source):
                raise InputError(
                    f"Writing {self.path} would change the input {name}, and inputs are never "
                    "written to. Choose another output."
                )

    def refuse_unfit(self, cube: xr.DataArray) -> None:
        """Raise if the format cannot hold this cube, which is in standard form."""
        layers = cube.sizes.get("time", 1) * cube.sizes["band"]
        if self.format == "geotiff" and layers > _MOST_TIFF_LAYERS:
            raise InputError(
                f"One GeoTIFF holds {_MOST_TIFF_LAYERS} layers, and this result has "
                f"{layers}. Write a .zarr, a .nc or a folder."
            )
        if self.format in ("geotiff", "cogs") and (axis := uneven_axis(cube)):
            raise InputError(
                f"The {axis} coordinates are unevenly spaced, so a GeoTIFF would misplace the "
                "pixels. Write a .zarr or a .nc, which keep every coordinate."
            )

    def refuse_replacing(self, overwrite: bool) -> None:
        """Raise unless the path is free, or holds something that may be replaced."""
        if not self.is_taken:
            return
        if self.path.is_dir() and (foreign := self._foreign_entry()):
            raise InputError(
                f"{self.path} already exists and holds {foreign!r}, which clearscene did not "
                "write, so even --overwrite leaves it alone. Choose another output, or move it."
            )
        if not overwrite:
            raise InputError(
                f"{self.path} already exists. Choose another output, or replace it with "
                "--overwrite (overwrite=True in Python)."
            )

    def _foreign_entry(self) -> str | None:
        if not self.provenance():
            return next(self.path.iterdir()).name
        if self.format == "cogs":
            ours = {MANIFEST, *json.loads((self.path / MANIFEST).read_text())["files"]}
            files = (p for p in self.path.rglob("*") if not p.is_dir())
            others = (p for p in files if p.relative_to(self.path).as_posix() not in ours)
        else:
            metadata = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
            entries = (p for p in self.path.iterdir() if p.name not in metadata)
            others = (p for p in entries if not any((p / m).exists() for m in metadata))
        return next((p.name for p in others if not p.name.endswith(_LITTER)), None)
