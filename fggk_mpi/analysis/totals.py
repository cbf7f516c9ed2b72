"""Fluxes summed over area and time, in the units that people quote."""

from dataclasses import dataclass

import numpy as np

from .. import units
from ..operators.collective import Array, InputError, total
from ..problem.problem import Problem

YEAR = 365.25 * 86400


@dataclass(frozen=True)
class Amounts:
    """`factor` turns flux x m2 x s into `name`."""

    name: str
    factor: float


def familiar_amounts(problem: Problem) -> Amounts | None:
    """Tg of the gas if it is known, else Tg or Tmol as the flux has it; None without areas."""
    if problem.flux_units is None or problem.space.grid.areas is None:
        return None
    gas = (problem.species or "").upper()
    for name in (*[f"Tg {gas}"] * (gas in units.MOLAR_MASS), "Tmol", "Tg"):
        try:
            factor = units.conversion(f"({problem.flux_units}) m2 s", name, gas or None)
        except InputError:
            continue
        return Amounts(name, factor)
    return None


def describe_total(problem: Problem, flux: Array) -> str | None:
    """Collective. The mean rate over the whole domain and period, and the amount."""
    amounts, space = familiar_amounts(problem), problem.space
    if amounts is None or not space.timeline.dated:
        return None
    weights = space.spread(np.asarray(space.grid.areas), space.timeline.seconds)
    amount = amounts.factor * float(total(space.comm, weights @ flux))
    rate = amount * YEAR / space.timeline.seconds.sum()
    span = space.timeline.span()
    return f"{rate:.4g} {amounts.name}/yr on average, or {amount:.4g} {amounts.name} from {span}"
