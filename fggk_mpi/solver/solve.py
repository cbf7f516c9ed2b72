"""`solve`: from a caller's operators and vectors to a result."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..operators.collective import Array, InputError, as_comm, dot, total
from ..operators.convert import as_covariance, as_noise, as_transport, shape_of_operator
from ..operators.covariance import kronecker_covariance
from ..operators.factors import uncorrelated
from ..operators.layout import Layout
from ..runtime import managed_run
from ..validation import validate
from .alternating import Alternating
from .hybrid import Hybrid
from .majorisation import Majorisation
from .outer import OuterSolver
from .settings import Settings
from .stopping import Iteration
from .system import System, default_flux_scale

log = logging.getLogger(__name__)
Callback = Callable[[Iteration], object]
Solver = Hybrid | OuterSolver
SOLVERS: dict[str, Callable[[System, Settings], Solver]] = {
    "alternating": Alternating,
    "mm": Majorisation,
}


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

    def destroy(self) -> None:
        """Free the vectors. Call it on all ranks."""
        for vector in (self.smooth, self.sparse, self.total):
            vector.destroy()


def solve(
    A: Any,
    d: Any,
    *,
    Q: Any,
    R: Any,
    mu1: Any = 0.0,
    mu2: Any = 0.0,
    method: str = "sdhybr",
    rule: str = "dp",
    max_iterations: int = 50,
    stop_early: bool = True,
    lam: float | None = None,
    alpha: float | None = None,
    truth: Any = None,
    callback: Callback | None = None,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Estimate s = s1 + s2 from d = A s + noise. Call it on all ranks of `comm`.

    s1 is smooth, with mean `mu1` and covariance Q / lambda^2; s2 - `mu2` is sparse; the noise has
    covariance R. `options` are the other keys of the configuration's [solver] table.
    """
    comm = _communicator(comm, A, Q, R, d)
    with managed_run(comm):
        chosen = {"method": method, "rule": rule, "max_iterations": max_iterations}
        chosen |= {"stop_early": stop_early, "lambda": lam, "alpha": alpha, **options}
        plain = {k: v.item() if hasattr(v, "item") else v for k, v in chosen.items()}
        settings = validate(Settings, plain, "solve()")
        return solve_with(settings, A, d, Q, R, mu1, mu2, truth, callback, comm)


def solve_with(
    settings: Settings,
    A: Any,
    d: Any,
    Q: Any,
    R: Any,
    mu1: Any,
    mu2: Any,
    truth: Any,
    callback: Callback | None,
    comm: MPI.Comm,
    extras: Array | None = None,
) -> Result:
    """`extras` is as in `System`."""
    if extras is not None and settings.method == "fhybr":
        raise InputError('method "fhybr" has no smooth part, so it cannot solve for [extra].')
    if settings.rule == "optimal" and truth is None:
        raise InputError('rule "optimal" needs the true fluxes; pass them as truth.')
    if Q is None and not (settings.method == "fhybr" and settings.flux_scale):
        raise InputError('Q is needed, except by method "fhybr" when flux_scale is given.')
    with ExitStack() as stack:
        unknowns = shape_of_operator(A, "A")[1]
        layout = Layout.even(unknowns, comm)
        if isinstance(Q, PETSc.Mat) and Q.getSize()[1] == unknowns:
            layout = Layout.of_local_size(Q.getLocalSize()[1], comm)
        transport = as_transport(A, layout, stack)
        rows, layout = transport.rows, transport.columns
        if np.isscalar(d) and rows.size > 1:
            raise InputError(f"d is one number, but A has {rows.size} rows.")
        c = rows.share(d, "d")
        if Q is None:
            Q = kronecker_covariance(uncorrelated(1), uncorrelated(layout.size), layout=layout)
            stack.callback(Q.destroy)
        covariance, noise = as_covariance(Q, layout, stack), as_noise(R, rows, stack)
        smooth, sparse = layout.share(mu1, "mu1"), layout.share(mu2, "mu2")
        scale = settings.flux_scale or default_flux_scale(covariance)
        truth_norm = 0.0
        if truth is not None:
            truth = layout.share(truth, "truth")
            truth_norm = np.sqrt(dot(comm, truth, truth)) / scale
            truth = (truth - smooth - sparse) / scale
        if total(comm, smooth.any() or sparse.any()):
            c -= transport.forward(smooth + sparse)
        system = System(transport, covariance, noise, c, scale, None, extras)
        if truth is not None:
            system = replace(system, truth=np.pad(truth, (0, system.local_unknowns - len(truth))))

        solver = SOLVERS.get(settings.method, Hybrid)(system, settings)
        seconds = _iterate(solver, system, truth_norm, callback)
        parts = solver.parts()
        for mean, part in zip((smooth, sparse), parts, strict=True):
            mean += scale * part[: len(mean)]
        result = Result(
            smooth=layout.vector(smooth),
            sparse=layout.vector(sparse),
            total=layout.vector(smooth + sparse),
            stop_reason=str(solver.stop_reason),
            history=solver.history,
            prior_misfit=dot(comm, c, system.R_inverse(c)) / rows.size,
            flux_scale=scale,
            M=solver.process.M if isinstance(solver, Hybrid) else np.zeros((0, 0)),
            T=solver.process.T if isinstance(solver, Hybrid) else np.zeros((0, 0)),
            products={
                "forward": transport.forward_count,
                "adjoint": transport.adjoint_count,
                "covariance": covariance.forward_count,
            },
            seconds=seconds,
            extras=system.extras_of(parts[0]),
        )
    if comm.rank == 0 and settings.rule == "dp":
        _warn_about_target(result, settings.tau)
    return result


def _iterate(solver: Solver, system: System, truth_norm: float, callback: Callback | None) -> float:
    """Run to the end. Returns the solver's own time, without that of watching it."""
    seconds = 0.0
    while solver.stop_reason is None:
        done, started = len(solver.history), time.perf_counter()
        solver.step()
        seconds += time.perf_counter() - started
        if len(solver.history) == done:
            continue
        if truth_norm:
            miss = system.fluxes_only(np.add(*solver.parts())) - system.truth
            error = float(np.sqrt(dot(system.comm, miss, miss)) / truth_norm)
            solver.history[-1] = replace(solver.history[-1], error=error)
        if callback:
            callback(solver.history[-1])
    return seconds


def _warn_about_target(result: Result, target: float) -> None:
    if result.prior_misfit <= target:
        log.warning(
            "The prior already fits within the stated noise (misfit %.3g), so the discrepancy "
            "principle leaves it as it is. Check the noise, or use another rule.",
            result.prior_misfit,
        )
    elif result.misfit > target * (1 + 1e-6):
        log.warning(
            "The discrepancy target was never reached: the misfit is %.4g against %g, and the "
            "estimate is regularised by stopping alone. Allow more iterations, or check the noise.",
            result.misfit,
            target,
        )


def _communicator(comm: Any, *inputs: Any) -> MPI.Comm:
    theirs = [as_comm(x.getComm()) for x in inputs if isinstance(x, PETSc.Mat | PETSc.Vec)]
    chosen = theirs[0] if comm is None and theirs else as_comm(comm)
    if any(MPI.Comm.Compare(chosen, other) not in (MPI.IDENT, MPI.CONGRUENT) for other in theirs):
        raise InputError("the PETSc inputs must all live on the communicator of the solve.")
    return chosen
