"""MCMC draws as a netCDF file in ArviZ's layout."""

from pathlib import Path

import numpy as np
import polars as pl


def write_draws(draws: pl.DataFrame, path: Path) -> None:
    """Write a table of chain, draw and the parameters, which is in order of chain and draw."""
    import h5netcdf

    sizes = {axis: draws[axis].n_unique() for axis in ("chain", "draw")}
    with h5netcdf.File(path, "w") as file:
        posterior = file.create_group("posterior")
        posterior.dimensions = sizes
        for axis, size in sizes.items():
            posterior.create_variable(axis, (axis,), data=np.arange(size))
        for column in draws.drop(sizes).iter_columns():
            values = column.to_numpy().reshape(*sizes.values())
            # In this format a slash begins a group.
            posterior.create_variable(column.name.replace("/", "∕"), tuple(sizes), data=values)
