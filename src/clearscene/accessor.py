"""`cube.clearscene.destripe()` and its siblings."""

from typing import Any

import clearscene


class Accessor:
    """Each method is the clearscene function of that name, applied to this object."""

    def __init__(self, cube: Any) -> None:
        self._cube = cube

    def denoise(self, *args: Any, **options: Any) -> Any:
        """See `clearscene.denoise`."""
        return clearscene.denoise(self._cube, *args, **options)

    def destripe(self, *args: Any, **options: Any) -> Any:
        """See `clearscene.destripe`."""
        return clearscene.destripe(self._cube, *args, **options)

    def decloud(self, *args: Any, **options: Any) -> Any:
        """See `clearscene.decloud`."""
        return clearscene.decloud(self._cube, *args, **options)

    def detect_clouds(self, *args: Any, **options: Any) -> Any:
        """See `clearscene.detect_clouds`."""
        return clearscene.detect_clouds(self._cube, *args, **options)

    def save(self, *args: Any, **options: Any) -> Any:
        """See `clearscene.save_cube`."""
        return clearscene.save_cube(self._cube, *args, **options)


def register(xarray: Any) -> None:
    if not hasattr(xarray.DataArray, "clearscene"):
        xarray.register_dataarray_accessor("clearscene")(Accessor)
        xarray.register_dataset_accessor("clearscene")(Accessor)
