"""Tell a file's format by its first bytes, and open it with the right reader."""

import bz2
import gzip
import importlib
import lzma
import re
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.layout import to_records
from percnn_jax._readers.arrays.numpy_files import PICKLED
from percnn_jax._readers.limits import MAX_BYTES, MAX_FILES, MAX_TABLE_BYTES, check_bytes
from percnn_jax._readers.options import Options
from percnn_jax._readers.record import Record

FORMATS = "a table, images, video, or arrays in NumPy, MATLAB, HDF5, NetCDF, Zarr or VTK form"

_HDF5 = rb"(.{512})?\x89HDF\r\n\x1a\n"
_JPEG_2000 = b"\0\0\0\x0cjP  "
# A reader is imported only when it is needed, as each brings a large library with it.
_READERS = {
    "arrays.numpy_files.read_npy": (rb"\x93NUMPY", "npy"),
    "arrays.numpy_files.read_npz": (None, "npz"),
    "arrays.hdf5.read_hdf5": (_HDF5, "h5 hdf5 hdf nc4"),
    "arrays.netcdf.read_classic": (rb"CDF[\x01\x02\x05]", "nc cdf"),
    "arrays.matlab.read_mat": (rb"MATLAB \d|.{124}(\x00\x01IM|\x01\x00MI)", "mat"),
    "arrays.zarr_store.read_zarr": (None, "zarr"),
    "arrays.vtk_files.read_vtk": (
        rb"# vtk DataFile|\s*(<\?xml[^>]*>\s*)?<VTKFile",
        "vti vtr vtk pvd",
    ),
    "images.tiff.read_tiff": (rb"II[*+]\x00|MM\x00[*+]", "tif tiff lsm"),
    "images.nikon.read_nd2": (rb"\xda\xce\xbe\x0a", "nd2"),
    "images.zeiss.read_czi": (rb"ZISRAWFILE", "czi"),
    "images.leica.read_lif": (rb"p\0\0\0.{4}\*", "lif"),
    "images.pictures.read_picture": (
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM.{4}\0{4}|RIFF.{4}WEBP|P[56]\s+[\d#]",
        "png jpg jpeg gif bmp webp pgm ppm",
    ),
    "images.video.read_video": (
        rb"\0...(ftyp|moov)|RIFF.{4}AVI |\x1aE\xdf\xa3",
        "mp4 mov avi mkv webm",
    ),
    "tables.workbooks.read_xlsx": (None, "xlsx xlsm"),
    "tables.workbooks.read_other": (rb"\xd0\xcf\x11\xe0", "ods xlsb"),
    "tables.tdms.read_tdms": (rb"TDSm", "tdms"),
    "tables.workbooks.read_parquet": (rb"PAR1", "parquet"),
}
_TEXT = "tables.text.read_text"
_SUFFIXES = {
    f".{own}": name for name, (_, suffixes) in _READERS.items() for own in suffixes.split()
}
_TEXT_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat|tab|asc|tec|plt|out|xy|xls|lvm)")
_PACKED = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open}
_PACKED_SUFFIX = re.compile(r"\.(gz|bz2|xz)$", re.I)
_PICKLES = tuple(bytes([0x80, protocol]) for protocol in (2, 3, 4, 5))


def read(source: Any, options: Options) -> list[Record]:
    inner = []
    if hasattr(source, "coords") and hasattr(source, "dims"):
        reader = "arrays.netcdf.read_xarray"
    elif not isinstance(source, Path):
        raise InputError("Expected a path or an xarray Dataset. Give arrays to Data(...).")
    elif container := next((path for path in source.parents if path.is_file()), None):
        reader = _reader_of(container)
        if not re.search("hdf5|xlsx|other|tdms|lif|czi", reader):
            raise InputError(f"There is no such file: {container.name} has no groups or sheets.")
        source, inner = container, [source.relative_to(container).as_posix()]
    else:
        reader = _reader_of(source)
    found = _load(reader)(source, options, *inner)
    # A table's reader finds the axes itself. The others only list their contents.
    return found if reader.startswith("tables") else to_records(found, options)


def _load(reader: str) -> Any:
    module, _, function = reader.rpartition(".")
    return getattr(importlib.import_module(f"{__package__}.{module}"), function)


def _reader_of(path: Path) -> str:
    if _is_zarr(path):
        return _SUFFIXES[".zarr"]
    if not path.is_file():
        problem = "This is not a file" if path.exists() else "There is no such file"
        raise InputError(f"{problem}. Give the path of {FORMATS}.")
    head, suffix = _head(path), path.suffix.lower()
    if not head:
        raise InputError("The file is empty. Save the measurements again.")
    if head.startswith(_PICKLES) or suffix in (".pkl", ".pickle"):
        raise InputError(PICKLED)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zipped_reader(path) or _SUFFIXES[".npz"]
    if suffix == ".nd2" and head.startswith(_JPEG_2000):  # Nikon's earliest files.
        return _SUFFIXES[suffix]
    for reader, (start, _) in _READERS.items():
        if start and re.match(start, head, re.DOTALL):
            return reader
    if suffix in _SUFFIXES:
        raise InputError(f"The file doesn't start as {suffix} files do. Save it again.")
    return _TEXT


def _zipped_reader(path: Path) -> str | None:
    """`None` for an archive of ordinary files."""
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return _SUFFIXES[".xlsx"]
    if "xl/workbook.bin" in members or "content.xml" in members:
        return _SUFFIXES[".ods"]
    arrays = not members or any(member.endswith((".npy", ".pkl")) for member in members)
    return _SUFFIXES[".npz"] if arrays else None


def unpack(path: Path, stack: ExitStack) -> Path:
    """A compressed file or a zip archive, in a folder that lasts until the stack is closed."""
    head = _head(path) if path.is_file() else b""
    opener: Any = next((own for start, own in _PACKED.items() if re.match(start, head)), None)
    if not opener and not (head.startswith(b"PK\x03\x04") and not _zipped_reader(path)):
        return path
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    if not opener:
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(max(m.file_size, MAX_BYTES // MAX_FILES) for m in archive.infolist()))
            archive.extractall(folder)
        return folder
    # These formats don't state their size, so it is checked as it grows.
    plain = folder / _PACKED_SUFFIX.sub("", path.name)
    limit = MAX_BYTES if plain.suffix.lower() in _SUFFIXES else MAX_TABLE_BYTES
    with opener(path) as packed, plain.open("wb") as file:
        while chunk := packed.read(2**22):
            check_bytes(file.tell() + len(chunk), limit)
            file.write(chunk)
    return plain


def is_folder(path: Path) -> bool:
    return path.is_dir() and not _is_zarr(path)


def _is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / n).exists() for n in ("zarr.json", ".zgroup", ".zarray"))


def kind_of(path: Path) -> str | None:
    """What a file's extension says it is, for choosing among those in a folder."""
    if is_folder(path):
        return None
    suffix = Path(_PACKED_SUFFIX.sub("", path.name)).suffix.lower()
    if suffix in _SUFFIXES or _TEXT_SUFFIX.fullmatch(suffix):
        return {".tiff": ".tif", ".jpeg": ".jpg"}.get(suffix, suffix)
    return "numbered" if suffix[1:].isdigit() else None


def stem(path: Path) -> str:
    """The name without its extensions, but with the decimals of `t=0.5`."""
    return re.sub(r"(\.ome)?\.[a-z]\w{0,6}$", "", _PACKED_SUFFIX.sub("", path.name), flags=re.I)


def companions(path: Path) -> set[Path]:
    """The other files that this one's metadata reads from."""
    if path.suffix.lower() not in (".tif", ".tiff") or not path.is_file():
        return set()
    return _load("images.tiff.companions")(path)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(520)
