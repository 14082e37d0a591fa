"""Each operation on cubes, as a Dask graph. Private."""
