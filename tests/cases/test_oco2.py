import numpy as np
from matplotlib.image import imread

from fggk_mpi.cases.continent import north_america
from fggk_mpi.cases.puffs import PPM_PER_STEP, Puffs
from fggk_mpi.cases.satellite import soundings
from tests.support import cli, read_result


def test_the_case_is_the_same_on_any_rank_count_and_runs_to_figures(folder):
    for ranks in (1, 3):
        cli("example", "oco2", folder / str(ranks), "--quick", ranks=ranks)
    for name in ("obs.csv", "config.toml", "cells.csv", "H/H_0017.npz"):
        assert (folder / "1" / name).read_bytes() == (folder / "3" / name).read_bytes()
    truths = [read_result(folder / ranks / "truth.nc")["flux"] for ranks in "13"]
    assert np.array_equal(*truths, equal_nan=True)

    assert "ready to run" in cli("check", folder / "3/config.toml").stdout
    summary = cli("run", folder / "3/config.toml", ranks=2).stdout
    assert all(words in summary for words in ("Stopped after", "Fit before", "Largest anomalies"))
    stored = read_result(folder / "3/result.nc")
    assert np.nansum((stored["flux"] - truths[0]) ** 2) < np.nansum(truths[0] ** 2)
    cli("plot", folder / "3/result.nc")
    for name in ("maps", "fit", "convergence"):
        assert imread(folder / f"3/result_{name}.png").std() > 0.05


def test_full_size_footprints_are_plausible():
    grid = north_america(1.0)
    assert grid.size == 3222
    puffs = Puffs(grid, seen := soundings(grid, 984, 19156))
    matrix = puffs.slice(200)
    assert matrix.nnz * 328 / 19156 > 2000
    assert matrix[seen.hours < 600].nnz == 0  # nothing is seen before it happens
    assert 0.5 < matrix.sum(axis=1).max() / PPM_PER_STEP < 1.05


def test_a_users_files_are_not_replaced(folder):
    (folder / "obs.csv").write_text("mine")
    assert "empty folder" in cli("example", "oco2", folder, "--quick", status=2).stderr
    assert (folder / "obs.csv").read_text() == "mine"
