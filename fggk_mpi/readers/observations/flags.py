"""Quality flags."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...operators.collective import Array, InputError
from .. import netcdf

log = logging.getLogger(__name__)
FLAGGED = "flagged as bad"


def rejected_unless(flags: Array, good: Sequence[str]) -> Array:
    return np.where(np.isin(np.char.upper(flags), [flag.upper() for flag in good]), "", FLAGGED)


def require_no_flags(good: Sequence[str] | None) -> None:
    if good is not None:
        raise InputError("it has no column flag or qcflag; remove observations.good_flags.")


def variable_rejections(variable: Any, good: Sequence[str] | None) -> Array | None:
    """By a NetCDF variable of flags, of which 0 is good unless the user says otherwise."""
    if variable is None:
        require_no_flags(good)
        return None
    is_number = np.dtype(variable.dtype).kind in "biuf"
    flags = (
        np.char.mod("%g", netcdf.filled(variable[...]).ravel())
        if is_number
        else netcdf.texts(variable)
    )
    return rejected_unless(flags, good or ["0"])


def obspack_rejections(flags: Array, good: Sequence[str] | None, name: str) -> Array:
    """NOAA's flags start with a point unless the row is rejected. Other providers use numbers."""
    if good is not None:
        return rejected_unless(flags, good)
    if np.char.isdigit(np.char.lstrip(flags, "-")).all():
        log.warning(
            "%s has its provider's own flags (%s), and no row is rejected by them. "
            "List the good ones in observations.good_flags.",
            name,
            ", ".join(np.unique(flags)[:10]),
        )
        return np.full(len(flags), "")
    return np.where(np.char.startswith(flags, "."), "", FLAGGED)
