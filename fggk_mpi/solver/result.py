"""What a solve returns."""

from dataclasses import dataclass

from petsc4py import PETSc

from ..operators.collective import Array
from .stopping import Iteration


@dataclass
class Result:
    """The estimate, in the caller's units. docs/python.md describes each field."""

    smooth: PETSc.Vec
    sparse: PETSc.Vec
    total: PETSc.Vec
    stop_reason: str
    history: list[Iteration]
    prior_misfit: float
    flux_scale: float
    noise_scale: float
    M: Array
    T: Array
    products: dict[str, int]
    seconds: float
    extras: Array

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def misfit(self) -> float:
        return self.history[-1].misfit if self.history else self.prior_misfit

    @property
    def gap(self) -> float:
        """The relative duality gap of method "map"; NaN for the others."""
        return self.history[-1].gap if self.history else float("nan")

    def destroy(self) -> None:
        """Free the vectors. Call it on all ranks."""
        for vector in (self.smooth, self.sparse, self.total):
            vector.destroy()
