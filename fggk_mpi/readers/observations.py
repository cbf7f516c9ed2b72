"""Observations from plain tables and NetCDF files."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..config.schema import ObservationsSection
from ..operators.collective import Array, InputError
from . import netcdf
from .files import is_fill, is_netcdf
from .table import read_table

ALIASES = {"datetime": "time", "date_time": "time", "timestamp": "time", "station": "site"}


@dataclass(frozen=True)
class Observations:
    """One entry per row. What a file does not give is NaN, NaT or empty text."""

    value: Array
    sigma: Array
    time: Array
    site: Array
    units: str | None

    def __len__(self) -> int:
        return len(self.value)

    def arrays(self) -> dict[str, Array]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "units"}

    def take(self, rows: Array) -> "Observations":
        chosen: dict[str, Any] = {name: array[rows] for name, array in self.arrays().items()}
        return replace(self, **chosen)


def observations_of(value: Array, units: str | None, **given: Any) -> Observations:
    blanks: dict[str, Any] = {"sigma": np.nan, "time": np.datetime64("NaT", "s"), "site": ""}
    columns = {
        name: np.broadcast_to(blank if given.get(name) is None else given[name], len(value)).copy()
        for name, blank in blanks.items()
    }
    return Observations(value=value.astype(float), units=units, **columns)


def read_observations(path: Path, section: ObservationsSection) -> Observations:
    return _read_netcdf(path, section) if is_netcdf(path) else _read_csv(path, section)


def _read_csv(path: Path, section: ObservationsSection) -> Observations:
    name = (section.variable or "value").lower()
    table = read_table(path, [name], ALIASES)
    value = table.numbers(name, section.decimal)
    for row in np.flatnonzero(is_fill(value))[:1]:
        raise table.fault(row, name, f"{value[row]:g} marks a missing value. Remove the row.")
    given: dict[str, Any] = {"site": table.columns.get("site")}
    if "sigma" in table.columns:
        sigma = given["sigma"] = table.numbers("sigma", section.decimal)
        for row in np.flatnonzero(sigma <= 0)[:1]:
            raise table.fault(row, "sigma", f"{sigma[row]:g} is not positive. Correct it.")
        if table.units.get("sigma", table.units.get(name)) != table.units.get(name):
            raise InputError(f"{path}: {name} and sigma name different units; use the same.")
    if "date" in table.columns:
        clock = table.columns.get("time", [""] * len(value))
        stamps = zip(table.columns["date"], clock, strict=True)
        table.columns["time"] = [t if len(t) > 15 else f"{day} {t}".strip() for day, t in stamps]
    if "time" in table.columns:
        given["time"] = table.times("time", section.date_order)
    return observations_of(value, table.units.get(name), **given)


def _read_netcdf(path: Path, section: ObservationsSection) -> Observations:
    with netcdf.open_dataset(path) as dataset:
        names = [section.variable or "value"]
        variable = netcdf.require_variable(dataset, names, "observations.variable")
        if variable.ndim != 1 or not variable.size:
            raise InputError(f"{variable.name} must be a list of values, with one dimension.")
        value = netcdf.filled(variable[:])
        _require(np.isfinite(value), value, variable.name, "a finite number")
        given: dict[str, Any] = {}
        if (sigma := netcdf.find_variable(dataset, ["sigma"])) is not None:
            given["sigma"] = netcdf.filled(sigma[...]).astype(float)
            _require(given["sigma"] > 0, given["sigma"], sigma.name, "positive")
        if (time := netcdf.find_axis(dataset, variable, "time")) is not None:
            given["time"] = netcdf.decode_times(time)
        site = netcdf.find_variable(dataset, ["site"])
        given["site"] = netcdf.attribute(dataset, "site") if site is None else netcdf.texts(site)
        return observations_of(value, netcdf.attribute(variable, "units"), **given)


def _require(good: Array, values: Array, name: str, wanted: str) -> None:
    for index in np.flatnonzero(~good)[:1]:
        found = "NaN or missing" if np.isnan(values.flat[index]) else f"{values.flat[index]:g}"
        raise InputError(f"{name}[{index}] is {found}, but must be {wanted}. Correct or remove it.")
