"""A file for each time."""

import os
import resource

import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

from percnn_jax._errors import InputError
from tests.files.sample import (
    IMAGES,
    MOVIE,
    T,
    U,
    X,
    Y,
    assert_movie,
    assert_read,
    lines,
    load,
    noted,
)


@pytest.fixture
def profiles(write):
    """Writes a profile under each name, and gives the paths as a shell would list them."""

    def profiles(names, values=U, header="x,u\n"):
        texts = (header.format(t) + lines(zip(X, u)) for t, u in zip(T, values))
        return sorted(write(text, f"{name}.csv") for text, name in zip(texts, names))

    return profiles


NAMES = {
    "t=": ([f"t={t:04.0f}" for t in T], T),
    "decimals": ([f"run3_t{t / 4}" for t in T], T / 4),
    "0p5": ([f"c_{t / 4}s".replace(".", "p") for t in T], T / 4),
    "bare": ([f"profile{t:g}" for t in T], T),
    "mixed units": (["0s", "30s", "1m", "1m30s", "2m", "2m30s"], 15 * T),
    "counter and time": ([f"img{i:03}_{t:g}min" for i, t in enumerate(T)], T),
    "a hyphen is no sign": ([f"t-{t:g}" for t in T], T),
    "decimal commas": ([f"t={t / 4}".replace(".", ",") for t in T], T / 4),
    "past midnight": ([f"{(20 + t) % 24:02.0f}h15" for t in T], T),
    "days": ([f"Day {t:g}" for t in T], T),
    "clock": ([f"scan_{(20 + t) % 24:02.0f}-52-38" for t in T], T),
    "hhmmss": (["145238", "145438", "145638", "145838", "150038", "150238"], T),
    "dates": ([f"2024-03-{1 + t:02.0f}" for t in T], T),
    "stamps": ([f"IMG_202403{5 + (t > 2):02}_{(20 + t) % 24:02.0f}1500" for t in T], T),
    "before the start": ([f"t={t - 4:g}" for t in T], T - 4),
}


@pytest.mark.parametrize("form", NAMES)
def test_times_from_names(form, profiles, tmp_path):
    names, t = NAMES[form]
    for source in (profiles(names), tmp_path):
        assert_read(data := load(source), t=t)
        assert noted(data, "one trajectory", "names")


def test_the_order_of_the_sources_of_time(profiles, tmp_path):
    paths = profiles([f"frame{5 * i + 5}" for i in range(6)], header="# time = {} min\nx,u\n")
    assert_read(load(paths))
    assert_read(load(paths, dt=3), t=1.5 * T)
    assert_read(load(paths, times=T**2), t=T**2)  # Not in the shell's order: 10 before 5.
    assert_read(load(paths[::-1], times=[0, 10, 8, 6, 4, 2]))
    with pytest.raises(InputError, match="5 times for 6 files"):
        load(paths, times=T[1:])


def test_names_without_times(profiles):
    paths = profiles("abcdef")
    with pytest.raises(InputError, match="--times, or --dt"):
        load(paths)
    assert_read(load(paths, dt=2))
    assert_read(load(paths, times=[f"{t} h" for t in T], time_unit="min"), t=60 * T)


def test_names_whose_last_number_is_not_the_whole_time(profiles):
    paths = profiles(["14-54", "14-56", "14-58", "15-00", "15-02", "15-04"])
    with pytest.raises(InputError, match="--times"):
        load(paths)
    assert_read(load(paths, times=T))


def test_one_ambiguous_date_in_each_file(write):
    paths = [
        write(f"# time: 03/{1 + t:02.0f}/2024\n" + lines(zip(X, u)), f"{n}.csv")
        for n, t, u in zip("abcdef", T, U)
    ]
    with pytest.raises(InputError, match="--date-order"):
        load(paths, columns=["x", "u"])
    assert_read(load(paths, columns=["x", "u"], date_order="mdy"))


def test_ome_acquisition_dates(tmp_path):
    for name, t, image in zip("fedcba", T, IMAGES):
        metadata = {"AcquisitionDate": f"2024-03-05T14:{t:02.0f}:00", "Plane": {"DeltaT": [0.5]}}
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", image, metadata=metadata)
    assert_movie(load(tmp_path, dx=0.5))


def test_a_lost_frame_leaves_its_gap(profiles):
    assert_read(load(profiles([f"f{i}" for i in (1, 2, 3, 5, 6, 7)]), dt=2), t=[0, 2, 4, 8, 10, 12])


def test_other_files_are_named_as_left_out(profiles, write, tmp_path):
    profiles([f"t{t:g}" for t in T], header="")
    for name in ("blank.csv", "notes.txt", "LICENSE", ".DS_Store"):
        write("1,2\n", name)
    assert_read(data := load(tmp_path, columns=["x", "u"]))
    assert noted(data, "left out: 'LICENSE', 'blank.csv', 'notes.txt'.")


def test_dishes_and_channels(profiles, tmp_path):
    for folder, first, second in [
        ("a", "dish1_{}h", "dish2_{}h"),
        ("b", "t{}_c1", "t{}_c2"),
        ("c", "gfp_{}", "rfp_{}"),
    ]:
        profiles([f"{folder}/{first.format(t)}" for t in T])
        profiles([f"{folder}/{second.format(t)}" for t in T], 2 * U)
    np.testing.assert_array_equal(load(tmp_path / "a").values[:, :, 0], [U, 2 * U])
    assert_read(load(tmp_path / "b"), U, 2 * U)
    with pytest.raises(InputError, match=r"several series.*--fields"):
        load(tmp_path / "c")
    assert_read(load(tmp_path / "c", fields=["rfp", "gfp"]), 2 * U, U)
    profiles([f"d/t{t}_z{z}" for t in range(2) for z in range(3)])
    with pytest.raises(InputError, match="don't count only times"):
        load(tmp_path / "d", dt=1)


def test_each_folder_is_a_trajectory(profiles, tmp_path):
    for folder, gain in (("a", 1), ("b", 2)):
        profiles([f"{folder}/{t}" for t in T], gain * U)
    np.testing.assert_array_equal(
        load([tmp_path / "a", tmp_path / "b"]).values[:, :, 0], [U, 2 * U]
    )


def test_arrays_with_their_own_times(tmp_path):
    for name, t, u in zip("fedcba", T, MOVIE):
        np.savez(tmp_path / f"{name}.npz", t=t, x=X, y=Y, u=u)
        date = np.datetime64("2024-03-05") + np.timedelta64(int(t), "h")
        xr.Dataset(
            {"u": (("time", "x", "y"), u[None])}, {"time": [date], "x": X, "y": Y}
        ).to_netcdf(tmp_path / f"{name}.nc", engine="h5netcdf")
    for suffix in ("npz", "nc"):
        assert_read(load(sorted(tmp_path.glob(f"*.{suffix}")), time_unit="h"), MOVIE)
    with pytest.raises(InputError, match="several kinds"):
        load(tmp_path)


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_images_with_a_cameras_stamps(suffix, tmp_path):
    for number, (t, image) in enumerate(zip(T, IMAGES)):
        path, stamp = tmp_path / f"IMG_{98 + number}.{suffix}", f"2024:03:05 14:{10 + t:.0f}:00"
        exif = Image.Exif()
        exif[306] = stamp
        Image.fromarray(image).save(path, exif=exif)
    assert_movie(data := load(tmp_path, dx=0.5))
    assert data.units["t"] == "min" and noted(data, "time stamps")


def test_an_exported_sequence_keeps_its_frame_interval(tmp_path):
    for i, image in enumerate(IMAGES):
        metadata = {"unit": "um", "finterval": 2}
        tifffile.imwrite(
            tmp_path / f"{i}.tif", image, imagej=True, resolution=(2, 2), metadata=metadata
        )
    for axes in (None, "t,y,x", "y,x"):
        assert_movie(load(tmp_path, axes=axes))


def test_a_volume_for_each_time(tmp_path):
    for t, image in zip(T, IMAGES):
        tifffile.imwrite(tmp_path / f"{t:g}min.tif", np.stack([image + z for z in range(5)]))
    assert_read(load(tmp_path, dx=0.5), MOVIE[..., None] + np.arange(5), x=X + 0.25)


def test_more_files_than_can_be_open(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    most = max(map(int, os.listdir("/dev/fd"))) + 20
    for i in range(most):
        tifffile.imwrite(
            tmp_path / f"{i}.tif", IMAGES[i % 6], compression="zlib" if i % 2 else None
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, limits[1]))
    try:
        data = load(tmp_path, dx=0.5)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    np.testing.assert_array_equal(data.values[0, :, 0], MOVIE[np.arange(most) % 6])


def test_different_positions_are_all_kept(write, tmp_path):
    positions = np.sort(np.random.default_rng(0).random((6, 8)))
    for t, x, u in zip(T, positions, U):
        write("x,u\n" + lines(zip(x, u)), f"t={t}.csv")
    data = load(tmp_path)
    np.testing.assert_array_equal(data.coordinates[0], np.sort(positions, axis=None))
    np.testing.assert_array_equal(data.values[np.isfinite(data.values)], U.ravel())
