import pickle
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr

from percnn_jax._errors import InputError
from percnn_jax._files.atomic import atomic_write
from percnn_jax._files.native import write_native
from percnn_jax._readers.load import load_data
from percnn_jax._readers.state import load_state

SHARED = Path(__file__).parents[3] / "shared" / "data"
T, X, Y = 2.0 * np.arange(5), (np.arange(12) + 0.5) / 2, (np.arange(9) + 0.5) / 2
U, V = np.random.default_rng(0).integers(0, 999, (2, 5, 12, 9)).astype("f4")
IMAGES = np.stack([U, V], axis=1).swapaxes(2, 3).astype("u2")  # (t, field, y, x)
DATASET = xr.Dataset(
    {"u": (("y", "time", "x"), U.transpose(2, 0, 1)), "v": (("time", "x", "y"), V)},
    {"time": ("time", T, {"units": "hours since 2020-01-01"}), "x": X, "y": Y},
)


def load(source, **options):
    return load_data(source, **({"boundary": "neumann"} | options))


def assert_sample(data):
    assert data.fields == ("u", "v")
    np.testing.assert_array_equal(data.values[0], np.stack([U, V], axis=1))
    for got, expected in zip((data.t, *data.coordinates), (T, X, Y)):
        np.testing.assert_allclose(got, expected)


def npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)
    return path


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        parts = np.zeros(U.shape, [("real", "f8"), ("imag", "f8")])
        parts["real"] = U
        for name, array in {
            "t": T[None],
            "x": X[:, None],
            "y": Y[None],
            "u": parts,
            "v": V,
        }.items():
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def matlab_meshgrid(path):
    x, y = np.meshgrid(X, Y)
    arrays = {"X": x, "Y": y, "tspan": T, "u": U.T, "v": V.T, "D": 0.1, "title": "run"}
    scipy.io.savemat(path, {"results": arrays}, do_compression=True, appendmat=False)


def pdebench(path):
    sample = {"data": np.stack([U, V], -1).swapaxes(1, 2), "grid/t": T, "grid/x": X, "grid/y": Y}
    return hdf5(path, {f"000{i}/{name}": a for i in range(2) for name, a in sample.items()})


def imagej(path, **options):
    metadata = {"axes": "TCYX", "unit": "um", "finterval": 2}
    tifffile.imwrite(path, IMAGES, imagej=True, resolution=(2, 2), metadata=metadata, **options)


def ome(path):
    metadata = {
        "axes": "TCYX",
        "PhysicalSizeX": 0.5,
        "PhysicalSizeY": 500,
        "PhysicalSizeYUnit": "nm",
        "Channel": {"Name": ["u", "v"]},
        "Plane": {"DeltaT": (T[:, None] + [0, 0.1]).ravel().tolist()},
    }
    tifffile.imwrite(path, IMAGES, ome=True, compression="zlib", metadata=metadata)


WRITERS = {
    "native": lambda path: write_native(path, T, (X, Y), {"u": U, "v": V}),
    "npz": lambda path: npz(path, Time=T, X=X[::-1], Y=Y, u=U[:, ::-1].T + 0j, v=V[:, ::-1].T),
    "mat": lambda path: scipy.io.savemat(path, {"t": T, "x": X, "y": Y, "u": U, "v": V}, False),
    "mat struct": matlab_meshgrid,
    "mat 7.3": matlab_73,
    "hdf5": lambda path: hdf5(path, {"t": T, "mesh/x": X, "mesh/y": Y, "out/u": U, "out/v": V}),
    "pdebench": pdebench,
    "netcdf 3": lambda path: DATASET.to_netcdf(path, engine="scipy"),
    "netcdf 4": lambda path: DATASET.to_netcdf(path, engine="h5netcdf"),
    "imagej": imagej,
    "imagej big-endian": lambda path: imagej(path, byteorder=">"),
    "ome": ome,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.mark.parametrize("form", WRITERS)
def test_every_format_gives_the_same_data(form, path):
    WRITERS[form](path)
    assert_sample(load(path))
    cut = load(path, stride=(4, 2), window=(2, 6), fields="v")
    np.testing.assert_array_equal(cut.values[0, :, 0], V[1:4, ::4, ::2])
    np.testing.assert_allclose(cut.extent, [(0, 6), (0, 4.5)])
    np.testing.assert_array_equal(load_state(path, ["v", "u"], 2).values, [V[0], U[0]])


@pytest.mark.filterwarnings("ignore:Cannot close a netcdf_file")
@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("share", [0.1, 0.5])
def test_a_cut_file_is_refused(form, share, path):
    WRITERS[form](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"again|no format"):
        load(path)


def test_xarray_with_dates_and_a_field_dimension():
    dates = np.datetime64("2020-01-01") + T.astype("timedelta64[h]")
    data = load(DATASET.assign_coords(time=dates).to_dataarray("species"))
    assert_sample(data)
    assert "Times are in hours since 2020-01-01T00:00:00." in data.notes


def test_unusual_names_need_their_flags():
    dataset = DATASET.rename(time="age", x="east", y="north").expand_dims(dish=3)
    with pytest.raises(InputError, match="--time, --space or --trajectory"):
        load(dataset)
    data = load(dataset, time="age", space=["east", "north"], trajectory="dish")
    assert_sample(data)
    assert len(data.values) == 3


def test_a_bare_array_needs_axes_and_steps(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, IMAGES)
    options = {}
    for flag, value in {"axes": "t,field,y,x", "dx": 0.5, "dt": 2}.items():
        with pytest.raises(InputError, match=f"--{flag}"):
            load(path, **options)
        options[flag] = value
    assert_sample(load(path, **options))
    assert load(path, **options, fields=["a", "b"]).fields == ("a", "b")


def test_a_plain_tiff_stack_is_a_time_series(path):
    for frame in IMAGES[:, 0]:
        tifffile.imwrite(path, frame, append=True)
    np.testing.assert_array_equal(load(path, dx=1, dt=1).values[0, :, 0], U)


def test_equal_lengths_are_settled_by_the_native_order_or_by_axes(path):
    arrays = {"t": T, "x": Y, "y": Y, "u": U[:, :9]}
    np.testing.assert_array_equal(load(npz(path, **arrays)).values[0, :, 0], U[:, :9])
    with pytest.raises(InputError, match="--axes t,x,y or --axes t,y,x"):
        load(hdf5(path, arrays))
    np.testing.assert_array_equal(load(path, axes="tyx").values[0, :, 0], U[:, :9].swapaxes(1, 2))


def test_pdebench_samples(path):
    assert len(load(pdebench(path)).values) == 2
    assert len(load(path / "0001").values) == 1
    hdf5(path, {"tensor": np.stack([U[..., 0]] * 3), "x-coordinate": X, "t-coordinate": range(6)})
    assert load(path).values.shape == (3, 5, 1, 12)


def test_several_files_share_the_union_of_their_times(tmp_path):
    first = npz(tmp_path / "a", t=[0, 0.3], x=X, y=Y, u=U[:2], v=V[:2])
    second = npz(tmp_path / "b", t=[0.1 + 0.2, 1], x=X, y=Y, v=V[2:4], u=U[2:4])
    data = load([first, second])
    np.testing.assert_array_equal(data.t, [0, 0.3, 1])
    np.testing.assert_array_equal(data.values[1, 1:, 0], U[2:4])
    assert np.isnan(data.values[[0, 1], [2, 0]]).all()
    with pytest.raises(InputError, match="another grid"):
        load([first, npz(second, t=T, x=X + 1, y=Y, u=U, v=V)])


def test_a_periodic_stride_counts_without_the_repeated_end_point(path):
    x = np.linspace(0, 1, 33)
    npz(path, t=T, x=x, u=np.sin(2 * np.pi * x - T[:, None]))
    data = load(path, boundary="periodic", stride=4)
    assert (data.shape, data.extent) == ((8,), ((0, 1),))
    with pytest.raises(InputError, match="Use one of 1, 2, 4, 8"):
        load(path, boundary="periodic", stride=3)


def test_a_huge_file_is_refused_whole_but_can_be_cut(path):
    with h5py.File(path, "w") as file:
        file.update({"t": np.arange(500), "x": np.arange(2000), "y": np.arange(1000)})
        file.create_dataset("u", (500, 2000, 1000), "f4", chunks=(1, 500, 500), fillvalue=1)
    tracemalloc.start()
    with pytest.raises(InputError, match="--stride"):
        load(path)
    data = load(path, stride=20, window=(None, 3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data.values.shape == (1, 4, 1, 100, 50)
    assert peak < 5e6


def test_the_unpacked_size_is_checked_before_unpacking(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("u.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(InputError, match="unpacks to more than"):
        load(path)


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda path: None, "no such file"),
        (Path.mkdir, "holds no file"),
        (Path.touch, "empty"),
        (lambda path: path.write_bytes(pickle.dumps({"u": U})), "pickled"),
        (lambda path: npz(path, t=T, x=X, u=np.array({"u": U})), "pickled"),
        (lambda path: path.write_bytes(bytes(range(256))), "no format"),
        (lambda path: npz(path, t=T, x=X, y=Y, u=U * np.nan), "All values"),
        (lambda path: npz(path, t=T, x=X[1:], y=Y, u=U), "doesn't match"),
        (lambda path: npz(path, t=T, time=T, x=X, y=Y, u=U), "--time"),
        (lambda path: npz(path, t=T, x=X, y=Y, u=U, w=U[1:]), "--fields"),
        (lambda path: npz(path, t=T, x=X), "no array of values"),
    ],
)
def test_bad_files(write, message, path):
    write(path)
    with pytest.raises(InputError, match=message):
        load(path)


@pytest.mark.parametrize(
    "option",
    [
        {"fields": "w"},
        {"time": "age"},
        {"space": ["x", "x"]},
        {"axes": "t,x"},
        {"axes": "t,q,x"},
        {"axes": "x,t,y"},
        {"dx": -1},
        {"dt": 1},
        {"stride": 0},
        {"stride": 1.5},
        {"stride": 8},
        {"window": (3, 1)},
        {"window": (77, 99)},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=f"--{next(iter(option))}"):
        load(DATASET, **option)


@pytest.mark.parametrize("name", ["file", "x", "a/b", "Ca²⁺", "T", "z", "time", "Y", "sample"])
def test_any_field_name_survives_the_native_file(name, path):
    write_native(path, T, (X, Y), {name: U})
    assert load(path).fields == load_state(path).fields == (name,)


def test_writing_loses_nothing(path):
    path.write_bytes(b"old")
    with pytest.raises(InputError, match="exists already"):
        write_native(path, T, (X, Y), {"u": U})
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(p, p.read_bytes()) for p in path.parent.iterdir()] == [(path, b"old")]
    write_native(path, T, (X, Y), {"u": U, "v": V}, overwrite=True)
    assert_sample(load(path))


def test_states_without_time(tmp_path):
    state = np.stack([U[0], V[0]])
    np.save(tmp_path / "a.npy", state)
    bare = npz(tmp_path / "b.npz", u=U[0], v=V[0])
    placed = npz(tmp_path / "c.npz", x=X, y=Y, u=U[0].T, v=V[0].T)
    for path in (tmp_path / "a.npy", bare, placed):
        for wanted in [(None, None), (["u", "v"], None), (["u", "v"], 2)]:
            values, coordinates, fields = load_state(path, *wanted)
            np.testing.assert_array_equal(values, state)
            assert (fields, coordinates is None) == (("u", "v"), path != placed)
    with pytest.raises(InputError, match="in 1 dimension"):
        load_state(placed, ["u"], 1)
    with pytest.raises(InputError, match="lacks 108"):
        load_state(npz(bare, u=U[0] * np.nan))


@pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")
@pytest.mark.parametrize("name, field", [("burgers", "usol"), ("kuramoto_sivishinky", "uu")])
def test_pde_find(name, field):
    path = SHARED / "pde_find" / f"{name}.mat"
    data = load(path, boundary="periodic")
    assert data.fields == (field,)
    np.testing.assert_array_equal(data.values[0, :, 0], scipy.io.loadmat(path)[field].real.T)


def test_the_readers_import_no_heavy_library():
    code = "import sys, percnn_jax._readers.load; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"jax", "sympy", "pandas", "h5py", "xarray", "scipy"} & set(modules)
