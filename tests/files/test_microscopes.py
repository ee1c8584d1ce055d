"""Microscopes' own formats."""

import sys
import tracemalloc

import numpy as np
import pytest

from percnn_jax._errors import InputError
from tests.files import microscopes
from tests.files.sample import IMAGES, MOVIE, T, assert_movie, load, noted

STACK = np.stack([IMAGES, IMAGES], axis=1) * np.array([100, 200])[:, None, None]
FIELDS = (100 * MOVIE, 200 * MOVIE)
TIMES = T + np.array([0, 0.25, 0, 0.5, 0.125, 3])
STATED = (7 + TIMES, ["GFP", "RFP"], 0.5)
FORMATS = ["nd2", "czi", "lif", "lsm", "micro_manager"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a_MMStack.tif"  # The first bytes decide, but Micro-Manager needs its name.


@pytest.mark.parametrize("form", FORMATS)
def test_pixel_sizes_frame_times_and_channels(form, path):
    getattr(microscopes, form)(path, STACK, *STATED)
    data = load(path)
    assert_movie(data, *FIELDS, t=TIMES)
    assert (data.fields, data.units) == (("GFP", "RFP"), {"t": "s", "x": "µm", "y": "µm"})
    assert_movie(load(path, fields="rfp", dt=2), FIELDS[1])
    cut = load(path, crop=["1:7", "2:"], stride=(2, 1), window=(2, 7))
    np.testing.assert_array_equal(cut.values[0, :, 0], FIELDS[0][1:4, 1:7:2, 2:])


@pytest.mark.parametrize("form", ["nd2", "czi"])
def test_compressed_frames(form, path):
    getattr(microscopes, form)(path, STACK, *STATED, packed=True)
    assert_movie(load(path), *FIELDS, t=TIMES)


@pytest.mark.parametrize("form", ["nd2", "micro_manager"])
def test_a_run_that_was_stopped_early_has_no_blank_frames(form, path):
    getattr(microscopes, form)(path, STACK, *STATED, planned=50)
    assert_movie(load(path), *FIELDS, t=TIMES)


@pytest.mark.parametrize("form", FORMATS)
def test_an_uncalibrated_stack_asks_for_its_pixel_size(form, path):
    getattr(microscopes, form)(path, STACK, *STATED[:2], 0)
    with pytest.raises(InputError, match="--dx"):
        load(path)
    assert_movie(load(path, dx=0.5), *FIELDS, t=TIMES)


@pytest.mark.parametrize("form", FORMATS)
def test_a_stack_is_cropped_and_binned_frame_by_frame(form, path):
    stack = np.broadcast_to(np.arange(40)[:, None, None, None], (40, 1, 1024, 1024))
    getattr(microscopes, form)(path, stack, np.arange(40), ["GFP"], 0.5)
    load(path, bin=64, window=(0, 1))  # Imports don't count.
    tracemalloc.start()
    data = load(path, crop=["0:512", "0:512"], bin=64)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(data.values[0, :, 0, 5, 7], range(40))
    assert peak < path.stat().st_size / 5


@pytest.mark.parametrize("form", FORMATS)
def test_a_cut_file_is_refused(form, path):
    getattr(microscopes, form)(path, np.tile(STACK, (1, 1, 8, 8)), *STATED)
    path.write_bytes(path.read_bytes()[: int(0.7 * path.stat().st_size)])
    with pytest.raises(InputError, match="cut short"):
        load(path)


@pytest.mark.parametrize(
    ("form", "library"), [("nd2",) * 2, ("czi", "czifile"), ("lif", "liffile")]
)
def test_the_error_names_a_missing_extra(form, library, path, monkeypatch):
    getattr(microscopes, form)(path, STACK, *STATED)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"percnn-jax\[{form}\]"):
        load(path)


def test_the_slices_of_an_lsm_stack_are_no_times(path):
    microscopes.lsm(path, STACK[:, :1], T, ["Ch1"], 0.5, slices=True)
    data = load(path)
    np.testing.assert_array_equal(data.values[0, 0, 0], FIELDS[0].transpose(1, 2, 0))
    assert (data.fields, data.spacing) == (("u",), pytest.approx((0.5, 0.5, 0.5)))


def test_the_tiles_of_a_mosaic_are_joined(path):
    tiles = [(0, -3, STACK[..., :5]), (0, 0, STACK[..., 3:])]
    microscopes.czi(path, None, *STATED, tiles=tiles)
    assert_movie(load(path), *FIELDS, t=TIMES)


def test_scenes_are_trajectories_if_they_have_one_size(path):
    microscopes.czi(path, None, *STATED, tiles=[(0, 0, STACK), (1, 900, STACK + 1)])
    np.testing.assert_array_equal(load(path).values[:, :, 0], [FIELDS[0], FIELDS[0] + 1])
    microscopes.czi(path, None, *STATED, tiles=[(0, 0, STACK[..., :4]), (1, 900, STACK)])
    with pytest.raises(InputError, match=r"scenes of different sizes: '0', '1'.* FILE/0"):
        load(path)
    assert_movie(load(path / "1"), *FIELDS, t=TIMES)


def test_of_a_project_the_only_movie_is_read(path):
    microscopes.lif(path, STACK, *STATED, others={"Overview": STACK[:1] + 1})
    assert_movie(data := load(path), *FIELDS, t=TIMES)
    assert noted(data, "left out", "'Overview'")
    microscopes.lif(path, STACK + 1, *STATED, others={"After": STACK})
    with pytest.raises(InputError, match=r"'Series001', 'After'.* FILE/Series001"):
        load(path)
    assert_movie(load(path / "After"), *FIELDS, t=TIMES)


@pytest.mark.parametrize("form", ["nd2", "lif"])
def test_single_frames_are_a_series_by_their_stamps(form, tmp_path):
    for name, frame, time in zip("fedcba", STACK, T):
        getattr(microscopes, form)(tmp_path / f"{name}.{form}", frame[None], [time], *STATED[1:])
    data = load(tmp_path)
    np.testing.assert_array_equal(data.values[0, :, 0], FIELDS[0])
    np.testing.assert_allclose(data.t, T, atol=1e-3)


@pytest.mark.parametrize("form", ["lsm", "micro_manager"])
def test_the_channels_of_a_tiff_also_go_by_default_names(form, path):
    getattr(microscopes, form)(path, STACK, *STATED)
    assert_movie(load(path, fields="v"), FIELDS[1], t=TIMES)
    assert_movie(load(path, fields=["v", "u"]), *FIELDS[::-1], t=TIMES)
    driven = load(path, inputs="light=v")
    assert_movie(driven, FIELDS[0], t=TIMES)
    assert (driven.fields, list(driven.inputs)) == (("u",), ["light"])
    walled = load(path, boundary="u = neumann, v x = open, v y = neumann")
    assert_movie(walled, *FIELDS, t=TIMES)
    assert walled.fields == ("u", "v")


def test_micro_managers_other_key_for_the_pixel_size(tmp_path):
    path = tmp_path / "a_MMStack.ome.tif"
    microscopes.micro_manager(path, STACK, *STATED, key="PixelSize_um")
    data = load(path)
    assert data.spacing == pytest.approx([STATED[2]] * 2) and data.units["x"] == "µm"


def test_colours_in_a_lif_are_read_unless_their_rows_are_padded(tmp_path):
    picture = np.random.default_rng(0).integers(0, 255, (4, 7, 3))
    microscopes.colour_lif(path := tmp_path / "a.lif", picture, 21)
    np.testing.assert_array_equal(load(path).values[0, 0], picture.T)
    microscopes.colour_lif(path := tmp_path / "b.lif", picture, 24)
    with pytest.raises(InputError, match=r"padded\. Export it as OME-TIFF"):
        load(path)
