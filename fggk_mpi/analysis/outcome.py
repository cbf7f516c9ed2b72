"""A solved problem."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..operators.collective import Array, total
from ..problem.problem import Problem
from ..solver.solve import Result


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    result: Result
    modelled_prior: Array
    modelled_posterior: Array

    @classmethod
    def of(cls, problem: Problem, result: Result) -> "Outcome":
        prior, posterior = problem.modelled(problem.mean), problem.modelled(result.total.array_r)
        return cls(problem, result, prior, posterior)


def rmse(modelled: Array, observed: Array) -> float:
    return float(np.sqrt(np.mean((modelled - observed) ** 2)))


def relative_error(comm: MPI.Comm, estimate: Array, truth: Array) -> float:
    difference, size = total(comm, [np.sum((estimate - truth) ** 2), truth @ truth])
    return float(np.sqrt(difference / size)) if size else np.nan
