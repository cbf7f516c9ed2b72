"""Networks' formats, on files made to their descriptions."""

import numpy as np
import pytest

from fggk_mpi import InputError
from tests.readers.test_tables import read, read_file
from tests.support import write_netcdf

OBSPACK = """# header_lines : 4
# site_code : BAO
# value:units : mol mol-1
time start_time value value_unc qcflag
1800 0 1.9e-06 1e-09 ..P
5400 3600 -1e+34 -1e+34 ...
9000 7200 2e-06 1e-09 N..
"""
GCWERKS = """Created: today
     -      -     -    -     ch4   ch4 ch4
  date   time  type port       C stdev   N
991231 235930   air    9 1921.25   1.5  16
000101 000030   std    1 1800.00   0.1  20
"""
EPOCH = {"units": "seconds since 1970-01-01"}


def test_obspack_text_starts_its_averages_and_heeds_flags_and_fills(folder):
    found = read(folder, OBSPACK)
    assert found.time.astype(int).tolist() == [0, 3600, 7200]
    assert np.isnan(found.value).tolist() == [False, True, False]
    assert (found.rejected != "").tolist() == [False, False, True]
    numeric = OBSPACK.replace("..P", "1").replace("...", "1").replace("N..", "0")
    assert (read(folder, numeric, good_flags=[1]).rejected != "").tolist() == [False, False, True]
    with pytest.raises(InputError, match=r"line 7.*truncated"):
        read(folder, OBSPACK[:-10])


def test_obspack_netcdf_with_an_undeclared_fill(folder):
    variables = {
        "time": ("obs", [0, 3600], EPOCH),
        "value": ("obs", [1900.0, 1901], {"units": "nanomol mol-1"}),
        "value_std_dev": ("obs", np.array([2, -999.999], "f4")),
        "qcflag": ("obs", ["...", "C.."]),
    }
    found = read_file(write_netcdf(folder / "o.nc", variables, site_code="BAO"))
    assert found.sigma.tolist() == pytest.approx([2, np.nan], nan_ok=True)
    assert (found.rejected != "").tolist() == [False, True]


def test_gcwerks_keeps_air_and_crosses_the_century(folder):
    found = read(folder, GCWERKS)
    assert found.rejected.tolist() == ["", "not air"]
    assert np.diff(found.time).astype(int).tolist() == [60]


def test_oco2_lite(folder):
    variables = {
        "time": ("sounding_id", [1.0, 2, 3], EPOCH),
        "xco2": (
            "sounding_id",
            [400.0, -999999, 402],
            {"units": "ppm", "missing_value": -999999.0},
        ),
        "xco2_uncertainty": ("sounding_id", [0.5, 0.5, 0.6]),
        "xco2_quality_flag": ("sounding_id", [0, 0, 1]),
        "latitude": ("sounding_id", [10.0, 11, 12]),
    }
    found = read_file(write_netcdf(folder / "oco2.nc4", variables))
    assert np.isnan(found.value).tolist() == [False, True, False]
    assert (found.rejected != "").tolist() == [False, False, True]
    assert (found.lat[2], found.sigma[2]) == (12, 0.6)
