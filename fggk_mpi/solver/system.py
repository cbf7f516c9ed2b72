"""The problem as the solvers see it: prior means removed, fluxes in units of the flux scale."""

import logging
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..operators.collective import Array, InputError, total
from ..operators.convert import diagonal_of
from ..operators.shell import Products

log = logging.getLogger(__name__)
FIRST_SAMPLES, MOST_SAMPLES = 8, 512


@dataclass(frozen=True)
class System:
    """c = A (s1 + s2) + noise, with s1 ~ N(0, Q / lambda^2) and noise ~ N(0, R).

    As printed, the method depends on the flux's units, through its first weights and epsilon.
    Working in multiples of `flux_scale` removes that; at scale 1 it is the paper's method.
    """

    transport: Products
    covariance: Products
    noise: Products
    c: Array
    flux_scale: float
    truth: Array | None = None  # scaled, and less the prior means

    @property
    def comm(self) -> MPI.Comm:
        return self.transport.rows.comm

    @property
    def observation_count(self) -> int:
        return self.transport.rows.size

    @property
    def local_unknowns(self) -> int:
        return self.transport.columns.local_size

    def A(self, x: Array) -> Array:
        return self.flux_scale * self.transport.forward(x)

    def At(self, y: Array) -> Array:
        return self.transport.adjoint(self.flux_scale * y)

    def Q(self, x: Array) -> Array:
        y = self.covariance.forward(x)
        y /= self.flux_scale**2
        return y

    def R_inverse(self, y: Array) -> Array:
        return self.noise.solve(y)


def default_flux_scale(Q: Products) -> float:
    """The root mean square of the prior's standard deviation."""
    diagonal = diagonal_of(Q)
    if diagonal is None:
        variance = _sampled_variance(Q)
    else:
        summed, negative = total(Q.rows.comm, [diagonal.sum(), np.sum(diagonal < 0)])
        variance = -1.0 if negative else summed / Q.rows.size
    if not 0 < variance < np.inf:
        raise InputError("the diagonal of Q must be positive and finite: it holds variances.")
    return float(np.sqrt(variance))


def _sampled_variance(Q: Products) -> float:
    """Each diagonal entry costs a product, so a constant diagonal is recognised early."""
    size, owned = Q.rows.size, Q.rows.owned
    chosen = np.random.default_rng(0).choice(size, min(size, MOST_SAMPLES), replace=False)
    entries: list[float] = []
    for index in chosen:
        unit = (np.arange(owned.start, owned.stop) == index).astype(float)
        entries.append(float(total(Q.rows.comm, unit @ Q.forward(unit))))
        if len(entries) == FIRST_SAMPLES and np.ptp(entries) < 1e-12 * entries[0]:
            break
    if len(entries) < size:
        log.info("The flux scale comes from %d sampled diagonal entries of Q.", len(entries))
    return float(np.mean(entries))
