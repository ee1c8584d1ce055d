"""VTK's image data and rectilinear grids, in XML or legacy form, and `.pvd` lists of them."""

import locale
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._readers.arrays.contents import Contents, Variable
from percnn_jax._readers.limits import MAX_TABLE_BYTES, check_bytes, optional
from percnn_jax._readers.options import Options
from percnn_jax._readers.roles import role_of

_READERS = {
    b'type="ImageData"': ("vtkIOXML", "vtkXMLImageDataReader"),
    b'type="RectilinearGrid"': ("vtkIOXML", "vtkXMLRectilinearGridReader"),
    b"STRUCTURED_POINTS": ("vtkIOLegacy", "vtkStructuredPointsReader"),
    b"RECTILINEAR_GRID": ("vtkIOLegacy", "vtkRectilinearGridReader"),
}


def read_vtk(path: Path, options: Options) -> list[Contents]:
    if b'type="Collection"' not in _head(path):
        return [_contents(path)]
    check_bytes(path.stat().st_size, MAX_TABLE_BYTES)
    steps = []
    for entry in ElementTree.parse(path).iter("DataSet"):
        contents = _contents(path.parent / entry.attrib["file"])
        own = {name: v for name, v in contents.variables.items() if name != "time"}
        own["time"] = Variable.of(np.array([float(entry.attrib["timestep"])]))
        steps.append(replace(contents, variables=own, name=entry.attrib["file"]))
    if not steps:
        raise InputError("The collection lists no files. Save it again.")
    return steps


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096).replace(b"'", b'"')


def _contents(path: Path) -> Contents:
    grid = _load(path)
    as_array = optional("vtkmodules.util.numpy_support", "vtk").vtk_to_numpy
    if grid.IsA("vtkImageData"):
        if not grid.GetDirectionMatrix().IsIdentity():
            raise InputError("The image is rotated. Resample it along x, y and z.")
        ends = np.reshape(grid.GetExtent(), (3, 2))
        layout = zip(grid.GetOrigin(), grid.GetSpacing(), ends)
        nodes = [start + step * np.arange(a, b + 1) for start, step, (a, b) in layout]
    else:
        nodes = [np.array(as_array(getattr(grid, f"Get{a}Coordinates")())) for a in "XYZ"]
    on_points, on_cells = grid.GetPointData(), grid.GetCellData()
    stored, notes = on_points, []
    if not on_points.GetNumberOfArrays():
        stored, nodes = on_cells, [(x[1:] + x[:-1]) / 2 if len(x) > 1 else x for x in nodes]
    elif on_cells.GetNumberOfArrays():
        notes.append("The values on points were read, and those on cells left out.")

    variables = {name: Variable.of(x, (name,)) for name, x in zip("xyz", nodes)}
    shape = [len(x) for x in reversed(nodes)]
    for array in map(stored.GetArray, range(stored.GetNumberOfArrays())):
        if array is not None and not array.GetName().startswith("vtk"):
            components = np.array(as_array(array)).reshape(*shape, -1)
            for i in range(count := components.shape[-1]):
                name = array.GetName() + str(i + 1) * (count > 1)
                variables[name] = Variable.of(components[..., i], ("z", "y", "x"))
    extras = grid.GetFieldData()
    for array in map(extras.GetArray, range(extras.GetNumberOfArrays())):
        if array is not None and role_of(array.GetName().removesuffix("Value").lower()) == "t":
            variables["time"] = Variable.of(np.array(as_array(array)).ravel()[:1])
    return Contents(variables, notes=tuple(notes))


def _load(path: Path) -> Any:
    head = _head(path)
    kind = next((own for mark, own in _READERS.items() if mark in head), None)
    size = re.search(rb'WholeExtent="([-\d\s]+)"|DIMENSIONS([ \t\d]+)', head)
    if kind is None or size is None:
        raise InputError("Only VTK's image data and rectilinear grids are read. Resample to one.")
    counts = np.diff(np.array(size[1].split(), int))[::2] + 1 if size[1] else size[2].split()
    check_bytes(max(8 * math.prod(map(int, counts)), path.stat().st_size))
    core = optional("vtkmodules.vtkCommonCore", "vtk")
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    reader = getattr(optional(f"vtkmodules.{kind[0]}", "vtk"), kind[1])()
    if kind[0] == "vtkIOLegacy":
        reader.ReadAllScalarsOn(), reader.ReadAllVectorsOn(), reader.ReadAllFieldsOn()
        if re.search(rb"\nASCII\s", head):
            # At the end of a cut file VTK makes up numbers, but at a further section it complains.
            reader.ReadFromInputStringOn()
            reader.SetInputString(path.read_text("latin-1") + "\nFIELD end 0\n")
    # VTK raises nothing: it writes its complaints to a window.
    complaints, previous = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkOutputWindow.SetInstance(complaints)
    own_locale = locale.setlocale(locale.LC_ALL)  # VTK 9.3 would leave the process in ASCII.
    try:
        reader.SetFileName(str(path))
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(previous)
        locale.setlocale(locale.LC_ALL, own_locale)
    if text := complaints.GetOutput().strip():
        raise ValueError(text.splitlines()[:2][-1].rpartition("): ")[2])
    return reader.GetOutput()
