from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fggk_mpi.operators import Layout
from fggk_mpi.operators.convert import as_covariance, as_noise, as_transport
from fggk_mpi.solver import basis, fggk
from fggk_mpi.solver.settings import Settings
from fggk_mpi.solver.system import System
from tests.problems import small_problem
from tests.support import assert_close

pytestmark = pytest.mark.ranks


@contextmanager
def system_of(problem):
    with ExitStack() as stack:
        A = as_transport(problem.A, Layout.even(problem.A.shape[1]), stack)
        Q, R = as_covariance(problem.Q, A.columns, stack), as_noise(problem.variance, A.rows, stack)
        yield System(A, Q, R, problem.d[A.rows.local], 1.0)


def columns(layout, vectors):
    return np.column_stack([layout.gather(row) for row in vectors.rows])


@given(seed=st.integers(0, 1000), m=st.integers(20, 60), n=st.integers(20, 60))
def test_orthogonality_and_factorisation(seed, m, n):
    problem, k = small_problem(m, n, seed), 12
    with system_of(problem) as system:
        process = fggk.FGGK(system, Settings())
        for j in range(k):
            assert process.step()
            process.reweight(np.random.default_rng(j).normal(size=j + 1))
        U = columns(system.transport.rows, process.U.vectors)
        V, W = (columns(system.transport.columns, v) for v in (process.V.vectors, process.W))
    weighted = U / problem.variance[:, None]
    assert_close(U.T @ weighted, np.eye(k + 1), 1e-12)
    assert_close(V.T @ problem.Q @ V, np.eye(k), 1e-12)
    assert_close(problem.A @ (problem.Q @ V + W), U @ process.M, 1e-12)
    assert_close(problem.A.T @ weighted[:, :k], V @ process.T, 1e-12)
    assert_close(process.R_W.T @ process.R_W, W.T @ W, 1e-12)


def test_each_step_costs_the_same_products_and_reductions(monkeypatch):
    calls, real = [], basis.total
    for module in (basis, fggk):
        monkeypatch.setattr(module, "total", lambda *a: calls.append(1) or real(*a))
    counts = []
    result = small_problem().solve(
        max_iterations=15, stop_early=False, callback=lambda _: counts.append(len(calls))
    )
    assert len(set(np.diff(counts))) == 1
    assert result.products == {"forward": 15, "adjoint": 15, "covariance": 15}


def test_a_basis_grows_past_its_first_allocation():
    vectors = basis.Vectors(2, 1000)
    for i in range(600):
        vectors.append(np.array([i, 1.0]))
    assert vectors.combine(np.ones(600)).tolist() == [600 * 599 / 2, 600]
