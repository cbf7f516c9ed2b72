"""Distributed linear algebra. Every operator is a PETSc matrix that acts on PETSc vectors.

Only the names below are public.
"""

from .adjoint import adjoint_test
from .correlation import Kernel
from .covariance import kronecker_covariance
from .factors import space_correlation, time_correlation
from .layout import Layout
from .noise import diagonal_noise
from .transport import function_transport, matrix_transport

__all__ = [
    "Kernel",
    "Layout",
    "adjoint_test",
    "diagonal_noise",
    "function_transport",
    "kronecker_covariance",
    "matrix_transport",
    "space_correlation",
    "time_correlation",
]
