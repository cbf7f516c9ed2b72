"""The covariance R of the observation errors. Solvers need `solve` from it."""

from typing import Any

from petsc4py import PETSc

from .collective import Array
from .covariance import positive_share
from .layout import Layout
from .shell import SymmetricShell


class Noise(SymmetricShell):
    def inverse(self, y: Array) -> Array:
        raise NotImplementedError

    def solve(self, _: PETSc.Mat, y: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array[:] = self.inverse(y.array_r)


class DiagonalNoise(Noise):
    def __init__(self, variance: Array, layout: Layout) -> None:
        super().__init__(layout)
        self._variance = variance

    def forward(self, x: Array) -> Array:
        return self._variance * x

    def inverse(self, y: Array) -> Array:
        return y / self._variance

    def diagonal(self) -> Array:
        return self._variance


def diagonal_noise(variance: Any, layout: Layout) -> PETSc.Mat:
    """Independent errors, from one variance or one per observation."""
    return DiagonalNoise(positive_share(layout, variance, "the variance R"), layout).matrix()
