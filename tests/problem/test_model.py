"""Each part of the statistical model against dense algebra."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from tests import footprints as fp
from tests.footprints import FLUX, HOURS, LAT, LON, TIMES, VALUES, correlation, posterior_mean
from tests.support import assert_close, once, refusal, run, write_csv, write_netcdf

pytestmark = pytest.mark.ranks
A, MEAN, M = fp.dense_transport(), np.tile(FLUX.ravel(), 4), len(HOURS)
C = np.kron(np.eye(4), correlation())
WEST = np.tile(np.arange(6) < 4, (4, 1))
SITES = np.array(["TAC", "MHD"])[np.arange(M) % 2]


@pytest.fixture
def config(folder):
    return once(lambda: fp.write_study(folder, fp.write_stilt(folder)))


def field(folder, file, values, lat=LAT, lon=LON, units="umol/m2/s", **more):
    variables = fp.axes(lat, lon) | {"field": ("lat lon", values, {"units": units})} | more
    once(lambda: write_netcdf(folder / file, variables))
    return file


def observe(folder, **columns):
    place = {"lat": [51.0] * M, "lon": [0.5] * M}
    once(
        lambda: write_csv(
            folder / "obs.csv", **{"time": TIMES.astype(str), "value": VALUES} | place | columns
        )
    )


def assert_flux(stored, expected):
    assert_close(stored["flux"].ravel(), expected, 1e-8)


def test_sectors_on_other_grids_are_summed_conserving_mass(folder, config):
    lat, lon = 49.9 + 0.2 * np.arange(12), -1.65 + 0.3 * np.arange(12)
    point = np.zeros((12, 12))
    point[3, 4] = 1e-6  # from 50.4 to 50.6 N, and 0.6 to 0.3 W
    sector = field(folder, "point.nc", point, lat, lon, "kg/m2/s")
    stored = run(config, prior__mean=["prior.nc", sector, 0.5], prior__species="CH4")
    added = stored["flux_prior"][0] - FLUX - 0.5
    areas = np.diff(np.sin(np.radians(np.arange(50, 52.1, 0.5))))[:, None] * 0.5
    source = np.diff(np.sin(np.radians([50.4, 50.6])))[0] * 0.3 * 1e-6 / 16.043e-9
    assert np.sum(added * areas) == pytest.approx(source, rel=1e-10)
    assert np.count_nonzero(added > 1e-9) == 4
    assert_flux(stored, posterior_mean(mean=stored["flux_prior"].ravel()))


def test_a_coarse_cell_is_not_mistaken_for_the_fine_one_at_its_centre(folder, config):
    fine = np.zeros((12, 18))
    fine[1::3, 1::3] = 9
    axes = 50 + (np.arange(12) + 0.5) / 6, -1.5 + (np.arange(18) + 0.5) / 6
    assert_close(
        run(config, prior__mean=field(folder, "fine.nc", fine, *axes))["flux_prior"],
        np.ones((4, 4, 6)),
        1e-4,
    )


def test_sigma_as_a_map_or_a_fraction_with_a_floor(folder, config):
    sigma = np.maximum(0.5 * MEAN, 0.7)
    expected = posterior_mean(Q=C * np.outer(sigma, sigma))
    assert_flux(run(config, prior__sigma={"fraction": 0.5, "floor": "700 nmol/m2/s"}), expected)
    assert_flux(run(config, prior__sigma=field(folder, "s.nc", sigma[:24].reshape(4, 6))), expected)


def test_scale_factors(config):
    stored = run(config, prior__unknowns="scale", prior__sigma=0.3)
    factors = posterior_mean(A * MEAN, 0.09 * C, mean=np.ones(96))
    assert_close(stored["scale_factor"].ravel(), factors)
    assert_flux(stored, factors * MEAN)


@pytest.mark.parametrize("method", ["genhybr", "sdhybr", "fhybr"])
def test_outside_a_mask_the_flux_stays_at_its_prior(folder, config, method):
    names = {"name": ("n", ["SEA", "United Kingdom", "France"])}
    mask = {"file": field(folder, "m.nc", 2 - WEST, **names), "keep": "united kingdom"}
    stored = run(config, grid__mask=mask, solver__method=method, solver__alpha=1.0)
    assert np.array_equal(stored["flux"][:, ~WEST], stored["flux_prior"][:, ~WEST])
    assert_close(stored["modelled_posterior"], 400 + A @ stored["flux"].ravel())
    if method == "genhybr":
        inside = np.tile(WEST.ravel(), 4)
        assert_flux(stored, posterior_mean(Q=0.49 * C * np.outer(inside, inside)))


def test_land_and_sea_have_their_own_lengths(folder, config):
    land = WEST.ravel()
    space = correlation() * np.outer(land, land) + correlation(500) * np.outer(~land, ~land)
    stored = run(
        config, prior__land=field(folder, "m.nc", WEST * 1), prior__sea={"length": "500 km"}
    )
    assert_flux(stored, posterior_mean(Q=0.49 * np.kron(np.eye(4), space)))


def test_errors_by_site_correlated_in_time_and_a_background_column(folder, config):
    own, background = np.linspace(0.2, 0.4, M), 400 + np.sin(HOURS)
    observe(folder, site=SITES, sigma=own, bg=background)
    stored = run(
        config,
        observations__background="bg",
        observations__model_error={"tac": 0.3, "default": 0.6},
        observations__error_correlation="5 h",
    )
    sigma = np.hypot(own, np.where(SITES == "TAC", 0.3, 0.6))
    R = (
        np.exp(-abs(HOURS[:, None] - HOURS) / 5)
        * (SITES[:, None] == SITES)
        * np.outer(sigma, sigma)
    )
    assert_flux(stored, posterior_mean(R=R, d=VALUES - background))


def test_offsets_and_covariates(folder, config):
    observe(folder, site=SITES)
    pattern = np.arange(24.0).reshape(4, 6)
    covariate = {"file": field(folder, "x.nc", pattern, units="K"), "sigma": 0.1}
    extra = {"offset_sigma": 2.0, "covariates": [covariate, {"value": 1, "sigma": 3.0}]}
    X = np.column_stack([np.tile(pattern.ravel(), 4), np.ones(96)])
    wide = np.column_stack([A, SITES == "MHD", SITES == "TAC", A @ X])
    Q = block_diag(0.49 * C, 4, 4, 0.01, 9)
    expected = posterior_mean(wide, Q, mean=np.append(MEAN, np.zeros(4)))
    stored = run(config, extra=extra)
    assert_close(stored["extra_estimate"], expected[96:], 1e-8)
    assert_flux(stored, expected[:96] + X @ expected[98:])
    for method in ("sdhybr", "stacked", "mm", "alternating"):
        stored = run(
            config, extra=extra, solver__method=method, solver__alpha=1.0, solver__max_iterations=4
        )
        offsets = wide[:, 96:98] @ stored["extra_estimate"][:2]
        assert_close(stored["modelled_posterior"], 400 + A @ stored["flux"].ravel() + offsets)
        misfit = np.mean((stored["modelled_posterior"] - VALUES) ** 2) / 0.25
        assert stored["misfit"][-1] == pytest.approx(misfit)


def test_boundary_terms(folder):
    rng, heights = np.random.default_rng(0), {"height": ("height", [500.0, 1500.0])}
    along = dict(zip("nesw", ["lon", "lat"] * 2, strict=True))
    exits = {edge: rng.random((M, 2, 6 if axis == "lon" else 4)) for edge, axis in along.items()}
    leaving = sum(x.sum(axis=(1, 2)) for x in exits.values())[:, None, None] / 0.96
    vmr = {edge: rng.uniform(399e-6, 401e-6, x.shape[1:]) / 0.96 for edge, x in exits.items()}

    def write():
        fractions = {
            f"particle_locations_{e}": (f"time height {a}", exits[e] / leaving)
            for e, a in along.items()
        }
        walls = {f"vmr_{e}": (f"{a} height", vmr[e].T[::-1]) for e, a in along.items()}
        write_netcdf(folder / "bc.nc", fp.axes(LAT[::-1], LON[::-1]) | heights | walls)
        time = {"start": "2020-03-01"}
        return fp.write_study(folder, fp.write_name(folder, **heights, **fractions), time=time)

    changes = {"observations__background": None, "observations__boundary": "bc.nc"}
    stored = run(once(write), extra__boundary_sigma=0.01, **changes)
    B = np.column_stack([1e6 * (exits[e] / leaving * vmr[e]).sum(axis=(1, 2)) for e in "nesw"])
    assert_close(stored["background"], B.sum(axis=1))
    wide, Q = (
        np.hstack([fp.dense_transport(24), B]),
        block_diag(0.49 * correlation(), 1e-4 * np.eye(4)),
    )
    expected = posterior_mean(wide, Q, mean=np.append(FLUX, np.ones(4)), d=VALUES)
    assert_close(np.append(stored["flux"], stored["extra_estimate"]), expected, 1e-8)


def test_each_filter_reports_what_it_removed(folder, config):
    inlets, flags = np.where(HOURS == 9, 30, 100), np.where(HOURS == 11, "bad", "ok")
    observe(folder, site=np.where(HOURS == 7, "MHD", "TAC"), inlet=inlets, flag=flags)
    filters = {"start": "2020-03-01T04:00:00", "end": "2020-03-01T23:00:00", "sites": "tac"}
    filters |= {"inlets": 100, "good_flags": "ok", "local_hours": [19, 15]}
    stored = run(config, **{f"observations__{key}": value for key, value in filters.items()})
    assert np.array_equal(stored["observed"], VALUES[np.isin(HOURS, [5, 13, 19, 21])])
    counts = (
        "1 before",
        "1 after",
        "1 at other sites",
        "1 at other inlets",
        "1 flagged",
        "2 at other local",
    )
    assert [count for count in counts if count not in stored["notes"]] == []
    assert "sites are MHD, TAC" in refusal(config, observations__sites="RGL")


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"transport__units": "ppb/(umol/m2/s)"}, "units mistake"),
        ({"transport__units": "ppm/(nmol/m2/s)"}, "units mistake"),
        ({"observations__background": 0}, "missing background"),
        ({}, None),
    ],
)
def test_a_units_mistake_draws_a_warning(config, changes, warning):
    notes = run(config, **changes)["notes"]
    assert warning in notes if warning else "Warning" not in notes


def test_a_coarse_scale_factor_scales_the_priors_detail(config):
    stored = run(config, prior__unknowns="scale", grid__coarsen=2)
    factors = stored["scale_factor"].repeat(2, axis=1).repeat(2, axis=2).ravel()
    assert_close(stored["modelled_posterior"], 400 + A @ (factors * MEAN))


def dated(days, **bounds):
    return {"time": ("time", days, {"units": "days since 2020-01-01"}), **bounds}


def test_files_of_different_periods_are_not_added_as_sectors(folder, config):
    layer = {"field": ("time lat lon", FLUX[None], {"units": "umol/m2/s"})}
    for month, day in ((2, 31), (3, 60)):
        once(
            lambda m=month, d=day: write_netcdf(folder / f"q{m}.nc", fp.axes() | dated([d]) | layer)
        )
    assert "different periods" in refusal(config, prior__mean=["q2.nc", "q3.nc"])
    assert "twice" in refusal(config, prior__mean=["q2.nc", {"file": "q2.nc", "variable": "field"}])


def test_mid_month_stamps_stand_for_their_months(folder, config):
    layers = {"field": ("time lat lon", [9 * FLUX, FLUX], {"units": "umol/m2/s"})}
    once(lambda: write_netcdf(folder / "q.nc", fp.axes() | dated([45, 74]) | layers))
    assert_flux(run(config, prior__mean="q.nc"), posterior_mean())


def test_what_would_silently_spoil_the_observations_or_the_prior(folder, config):
    assert "missing" in refusal(
        config, prior__mean=field(folder, "q.nc", np.where(WEST, FLUX, -9999))
    )
    assert "no column flag" in refusal(config, observations__good_flags="ok")
    rows = {
        "time": ("obs", HOURS, {"units": f"hours {fp.SINCE}"}),
        "value": ("obs", VALUES),
        "flag": ("obs", HOURS % 3),
    }
    once(lambda: write_netcdf(folder / "n2o.nc", rows, species="n2o"))
    assert "holds N2O" in refusal(config, observations__files="n2o.nc", prior__species="CH4")
    assert (
        len(run(config, observations__files="n2o.nc", observations__good_flags=0)["observed"]) == 4
    )
    once(lambda: write_csv(folder / "obs.csv", date=["2020-03-02"] * 2, value=[1, 1]))
    notes = run(config, transport__period="2 h", time__steps=5)["notes"]
    assert "stamped at midnight" in notes
    assert "repeat another" in notes


def test_emissions_only_cannot_scale_a_negative_prior(config):
    changes = {"solver": {"method": "map", "nonnegative": True}, "prior__unknowns": "scale"}
    assert "uptake" in refusal(config, prior__mean=-1.0, **changes)
