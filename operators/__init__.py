"""Distributed linear algebra. Every operator is a PETSc matrix that acts on PETSc vectors.

Only the names below are public.
"""

from .adjoint import adjoint_test
from .correlation import Kernel
from .covariance import kronecker_covariance
from .factors import space_correlation, time_correlation
from .layout import Layout
from .noise import diagonal_noise
from .spherical_means import spherical_means
from .stationary import stationary_covariance
from .transport import block_diagonal_transport, function_transport, matrix_transport

__all__ = [
    "Kernel",
    "Layout",
    "adjoint_test",
    "block_diagonal_transport",
    "diagonal_noise",
    "function_transport",
    "kronecker_covariance",
    "matrix_transport",
    "space_correlation",
    "spherical_means",
    "stationary_covariance",
    "time_correlation",
]
