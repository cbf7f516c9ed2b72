"""Small problems, in memory and as files."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

import fggk_mpi as fggk
from tests.support import write_config, write_csv, write_netcdf


@dataclass
class Small:
    A: np.ndarray
    d: np.ndarray
    Q: np.ndarray
    variance: np.ndarray
    truth: np.ndarray

    def solve(self, **options):
        given = {"A": self.A, "d": self.d, "Q": self.Q, "R": self.variance} | options
        return fggk.solve(given.pop("A"), given.pop("d"), **given)


def small_problem(m=40, n=60, seed=0, noise=0.05):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 1, n)
    A = np.exp(-((rng.random((m, 1)) - x) ** 2) / 0.002) * rng.uniform(0.5, 1.5, (m, n))
    sigma = rng.uniform(0.5, 1.5, n)
    Q = np.exp(-np.abs(x[:, None] - x) / 0.2) * np.outer(sigma, sigma)
    truth = np.sin(6 * x)
    truth[rng.choice(n, min(n, 3), replace=False)] += 4
    variance = (noise * rng.uniform(0.5, 2, m)) ** 2
    return Small(A, A @ truth + np.sqrt(variance) * rng.normal(size=m), Q, variance, truth)


def write_reference_case(folder, reference, **solver):
    """The problem of reference/small.npz as a user would bring it."""
    sparse.save_npz(folder / "A.npz", sparse.csr_matrix(reference["A"]))
    write_csv(folder / "cells.csv", lat=reference["lat"], lon=reference["lon"])
    write_csv(folder / "obs.csv", value=reference["d"], sigma=np.sqrt(reference["noise_variance"]))
    mean = {
        "time": ("time", np.arange(6.0), {"units": "days since 2020-01-01"}),
        "lat": ("cell", reference["lat"]),
        "lon": ("cell", reference["lon"]),
        "flux": ("time cell", reference["mu1"].reshape(6, 50)),
    }
    write_netcdf(folder / "mean.nc", mean)
    fixed = {"rule": "fixed", "lambda": float(reference["lam"]), "alpha": float(reference["alpha"])}
    return write_config(
        folder,
        grid={"cells": "cells.csv"},
        time={"start": "2020-01-01", "step": "1 d", "steps": 6},
        transport={"format": "matrix", "files": "A.npz"},
        observations={"files": "obs.csv"},
        prior={
            "mean": "mean.nc",
            "space": {"kernel": "spherical", "length": "555.42 km"},
            "time": {"kernel": "spherical", "length": "9.854 d"},
        },
        solver=fixed | {"max_iterations": 20, "stop_early": False} | solver,
    )


LAT, LON, STEPS = np.array([50.0, 51, 52]), np.array([-2.0, -1, 0, 1]), 11


def write_slice_case(folder, count=30):
    """Eleven daily slices on a 3 x 4 grid. Returns the configuration and the whole matrix."""
    rng = np.random.default_rng(3)
    A = rng.random((count, STEPS * 12)) * (rng.random((count, STEPS * 12)) < 0.3)
    for step, block in enumerate(np.hsplit(A, STEPS)):
        sparse.save_npz(folder / f"H_{step + 1}.npz", sparse.csr_matrix(block))
    write_csv(folder / "cells.csv", lat=np.repeat(LAT, 4), lon=np.tile(LON, 3))
    write_csv(folder / "obs.csv", value=A @ rng.normal(1, 1, A.shape[1]))
    config = write_config(
        folder,
        grid={"cells": "cells.csv"},
        time={"start": "2020-01-01", "step": "1 d"},
        transport={"format": "slices", "files": "H_*.npz"},
        observations={"files": "obs.csv", "sigma": 0.5},
        prior={"sigma": 1.0, "space": {"length": "150 km"}, "time": {"length": "2 d"}},
        solver={"max_iterations": 6},
    )
    return config, A
