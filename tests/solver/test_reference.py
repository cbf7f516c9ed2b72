"""Against the authors' own program, as stored in reference/small.npz."""

import numpy as np
import pytest

import fggk_mpi as fggk
from tests.problems import write_reference_case
from tests.support import assert_close, cli, once, read_result, run


def solve_reference(reference, **options):
    Q = fggk.operators.kronecker_covariance(reference["Q_time"], reference["Q_space"])
    given = {"rule": "fixed", "lam": reference["lam"], "alpha": reference["alpha"]}
    given |= {"stop_early": False, "mu1": reference["mu1"], **options}
    return fggk.solve(reference["A"], reference["d"], Q=Q, R=reference["noise_variance"], **given)


def assert_is_step(k, reference, smooth, sparse, M, T):
    assert_close(smooth.ravel(), reference["sdhybr_smooth"][k - 1])
    assert_close(sparse.ravel(), reference["sdhybr_sparse"][k - 1])
    assert_close(M, reference["M"][: k + 1, :k])
    assert_close(T, reference["T"][:k, :k])


def assert_file_is_step(k, reference, stored):
    assert_is_step(k, reference, *(stored[n] for n in ("flux_smooth", "flux_sparse", "M", "T")))


@pytest.mark.ranks
def test_every_step_through_the_api(reference):
    for k in range(1, 21):
        result = solve_reference(reference, max_iterations=k)
        parts = map(fggk.gather, (result.smooth, result.sparse))
        assert_is_step(k, reference, *parts, result.M, result.T)


@pytest.mark.ranks
def test_every_step_from_files(reference, folder):
    config = once(lambda: write_reference_case(folder, reference))
    for k in range(1, 21):
        assert_file_is_step(k, reference, run(config, solver__max_iterations=k))


@pytest.mark.parametrize(("ranks", "k"), [(None, 20), (2, 7), (3, 20)])
def test_through_the_command_line(reference, folder, ranks, k):
    config = write_reference_case(folder, reference)
    done = cli("run", config, "--set", f"solver.max_iterations={k}", ranks=ranks)
    stored = read_result(folder / "result.nc")
    assert_file_is_step(k, reference, stored)
    assert_close(stored["modelled_posterior"], reference["A"] @ np.ravel(stored["flux"]))
    assert done.stdout.count("\niteration ") == k
