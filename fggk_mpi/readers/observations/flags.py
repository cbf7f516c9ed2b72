"""Quality flags."""

import logging
from collections.abc import Sequence

import numpy as np

from ...operators.collective import Array

log = logging.getLogger(__name__)
FLAGGED = "flagged as bad"


def rejected_unless(flags: Array, good: Sequence[str]) -> Array:
    return np.where(np.isin(np.char.upper(flags), [flag.upper() for flag in good]), "", FLAGGED)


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
