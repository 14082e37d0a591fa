"""Writing cubes: first as a Zarr store, which is then exported if another format is wanted."""
