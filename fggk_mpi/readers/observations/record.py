"""The record that every reader of measurements returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...operators.collective import Array

BLANKS: dict[str, Any] = {
    "sigma": np.nan,
    "time": np.datetime64("NaT", "s"),
    "site": "",
    "inlet": np.nan,
    "lat": np.nan,
    "lon": np.nan,
    "background": np.nan,
    "rejected": "",
}


@dataclass(frozen=True)
class Observations:
    """One entry per row. What a file does not give is NaN, NaT or empty text."""

    value: Array
    sigma: Array
    time: Array
    site: Array
    inlet: Array  # metres above the ground
    lat: Array
    lon: Array
    background: Array
    rejected: Array  # why the file itself disowns the row
    units: str | None
    species: str | None = None

    def __len__(self) -> int:
        return len(self.value)

    def arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("value", *BLANKS)}

    def take(self, rows: Array) -> "Observations":
        return replace(self, **{name: array[rows] for name, array in self.arrays().items()})


def observations_of(
    value: Array, units: str | None, species: str | None = None, **given: Any
) -> Observations:
    columns = {}
    for name, blank in BLANKS.items():
        column = np.asarray(blank if given.get(name) is None else given[name])
        column = column.astype(float) if isinstance(blank, float) else column
        columns[name] = np.broadcast_to(column, len(value)).copy()
    return Observations(
        value=value.astype(float), units=units, species=species and species.upper(), **columns
    )


def joined(parts: Sequence[Observations], units: str | None) -> Observations:
    species = next((part.species for part in parts if part.species), None)
    columns = [part.arrays() for part in parts]
    return Observations(
        units=units,
        species=species,
        **{n: np.concatenate([c[n] for c in columns]) for n in columns[0]},
    )
