"""A configuration's whole problem, read and distributed."""

from dataclasses import dataclass, replace

from mpi4py import MPI
from petsc4py import PETSc

from ..config.schema import Config
from ..operators.collective import Array, InputError, on_root, total
from ..operators.noise import diagonal_noise
from ..operators.tiles import entry_count
from ..operators.transport import StoredTransport
from ..readers.observations import Observations
from .correlations import prior_covariance
from .fields import load_field
from .footprint_transport import load_footprint_transport
from .matrix_transport import load_matrix_transport
from .measurements import load_observations
from .prior import prior_mean, prior_sigma
from .space import FluxSpace
from .transport import plan_units


@dataclass(frozen=True)
class Problem:
    """Arrays over the unknowns are this rank's share; those over observations are whole."""

    space: FluxSpace
    A: PETSc.Mat
    Q: PETSc.Mat
    R: PETSc.Mat
    observations: Observations
    background: Array | float
    mean: Array
    truths: dict[str, Array]  # flux, smooth and sparse, as far as they are known
    flux_units: str | None
    nonzeros: int

    @property
    def truth(self) -> Array | None:
        return self.truths.get("flux")

    def modelled(self, flux: Array) -> Array:
        """What the observations would be, background included."""
        transport = self.A.getPythonContext()
        return transport.rows.gather(transport.forward(flux)) + self.background

    def __enter__(self) -> "Problem":
        return self

    def __exit__(self, *_: object) -> None:
        for matrix in (self.A, self.Q, self.R):
            matrix.destroy()


def load_problem(config: Config, comm: MPI.Comm) -> Problem:
    found = on_root(comm, lambda: load_observations(config.observations))
    load = load_matrix_transport if config.transport.is_matrix else load_footprint_transport
    transport = load(config, found, comm)
    nonzeros = int(total(comm, entry_count(transport.tiles)))
    if not nonzeros:
        raise InputError(f"{config.transport.files[0]}: the transport is all zeros; check it.")
    space, plan = transport.space, on_root(comm, lambda: plan_units(config, transport))
    observations = replace(transport.observations, units=plan.observed)
    mean = prior_mean(config.prior, space, plan.flux)
    truths = {
        name: load_field(source, f"truth.{name}", space, plan.flux, config.prior.species)
        for name, source in config.truth or ()
        if source
    }
    Q = prior_covariance(config, space, prior_sigma(config, space, plan.flux))
    A = StoredTransport(transport.tiles, plan.transport_factor * transport.selection, space.layout)
    R = diagonal_noise(observations.sigma**2, A.rows)
    background = config.observations.background
    return Problem(
        space, A.matrix(), Q, R, observations, background, mean, truths, plan.flux, nonzeros
    )
