"""Files that others wrote."""

from pathlib import Path

import numpy as np
import pytest

from percnn_jax._data.lattice import OffGridError
from tests.files.sample import load

SHARED = Path(__file__).parents[3] / "shared"
STEPS = {"dx": 0.5, "dt": 2}
pytestmark = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")

SAME = """files/hours.csv files/compact_dates.csv files/packed_in_group.nc files/meshgrid.npz
files/calibrated.tif files/species_column.csv files/csv_per_time files/column_per_sensor.csv
files/column_per_time.xlsx files/iso_dates.csv files/cell_array.mat files/nearly_real.mat
misread/minus_9999.csv misread/double_missing_value.nc misread/day_of_year.csv
misread/day_dot_month.csv misread/auxiliary_time.nc misread/fixed_width.txt misread/logger.csv
misread/merged_header.xlsx misread/below_limit.csv misread/two_units.csv misread/ancillary.nc
misread/runs.h5"""
IMAGES = """files/lzw.tif files/movie.gif misread/palette.tif misread/bottom_up.tif
misread/rgb_appended.tif misread/chunks.tif misread/set_C1.ome.tif"""


@pytest.mark.parametrize(
    ("name", "gain", "options"),
    [
        *((name, 1, {}) for name in SAME.split()),
        *((name, 100, STEPS) for name in IMAGES.split()),
        ("files/tiff_per_time", 100, {}),
        ("files/py_pde_storage.h5", 1, {"dx": 0.5}),
        ("misread/nodata.tif", 1, STEPS | {"axes": "t,y,x"}),
    ],
)
def test_the_cases(name, gain, options):
    data, clean = (
        load(SHARED / "cases" / name, **options),
        np.load(SHARED / "cases/files/clean.npz"),
    )
    values, expected = (
        data.values[0, :, 0],
        gain * clean["u"][..., 0 if data.ndim == 1 else slice(None)],
    )
    assert np.isnan(values).sum() <= 1
    np.testing.assert_allclose(np.where(np.isnan(values), expected, values), expected, rtol=1e-6)
    np.testing.assert_allclose(data.t, clean["t"])
    np.testing.assert_allclose(data.spacing, 0.5)


def test_frap():
    data = load(SHARED / "data/frap", dx=0.3185, bin=8)
    assert data.shape == (84, 64)
    np.testing.assert_array_equal(data.t, [*range(10, 60, 10), *range(60, 301, 30), 360])


def test_streambed():
    path = SHARED / "data/streambed/processed_temperatures.csv"
    data = load(path, time_unit="h", positions=[0.1, 0.2, 0.3, 0.4])
    np.testing.assert_allclose(data.t, np.arange(1309) / 4)
    np.testing.assert_array_equal(data.values[0, 0, 0], [14.122, 14.194, 14.122, 13.93])


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("electrolyte", {"columns": ["x", "c"]}, "Uneven positions"),
        ("electrolyte/current_density.csv", {"columns": ["t", "I"]}, "no axis of space"),
        ("streambed/processed_pressures.csv", {}, "no axis of space"),
        ("alloy/TiZr_exp.csv", {"space": "dis", "fields": "X", "times": [100]}, "one snapshot"),
    ],
)
def test_what_has_no_grid_is_refused_only_for_that(name, options, reason):
    with pytest.raises(OffGridError, match=reason):
        load(SHARED / "data" / name, **options)
