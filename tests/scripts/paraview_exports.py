"""Run by pvpython in an empty folder: saves the box (0, 2) × (0, 3) × (0, 1) in many ways."""

import itertools

from paraview import simple
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkBitArray, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkStripper, vtkTriangleFilter
from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLDataSetWriter


def through(algorithm, data):
    algorithm.SetInputData(data)
    algorithm.Update()
    return algorithm.GetOutput()


def with_arrays(data):
    """Text and bits come first, so that the reader has to get past them."""
    words, bits = vtkStringArray(), vtkBitArray()
    for word in ("", "two words", "long" * 30):
        words.InsertNextValue(word)
        bits.InsertNextValue(1)
    for name, array in ("words", words), ("bits", bits):
        array.SetName(name)
        data.GetFieldData().AddArray(array)
    places = [data.GetPoint(i) for i in range(data.GetNumberOfPoints())]
    array = numpy_to_vtk(places, deep=True)
    array.SetName("the place")
    array.SetComponentName(1, "north")
    array.GetRange(-1)
    data.GetPointData().AddArray(array)
    return data


def write(writer, data, name):
    writer.SetInputData(data)
    writer.SetFileName(name)
    writer.Write()


def save(data, name):
    for version, binary in itertools.product([42, 51], [1, 2]):
        writer = vtkDataSetWriter()
        writer.SetFileVersion(version)
        writer.SetFileType(binary)
        write(writer, data, f"{name}-{version}-{binary}.vtk")
    write(vtkXMLDataSetWriter(), data, f"{name}.xml")


def export(data, *names, **options):
    source = simple.TrivialProducer()
    source.GetClientSideObject().SetOutput(data)
    for name in names:
        simple.SaveData(name, source, **options)


image = vtkImageData()
image.SetExtent(1, 4, 0, 2, 0, 1)
image.SetSpacing(2 / 3, 1.5, 1)
image.SetOrigin(-2 / 3, 0, 0)
save(with_arrays(image), "solid-image")
voxels = through(vtkAppendFilter(), image)
for mode, compressor, wide, big in itertools.product(range(4), range(4), range(2), range(2)):
    writer = vtkXMLDataSetWriter()
    writer.SetDataMode(min(mode, 2))
    writer.SetEncodeAppendedData(mode == 2)
    writer.SetCompressorType(compressor)
    writer.SetBlockSize(128)
    writer.SetHeaderType(64 if wide else 32)
    writer.SetByteOrder(1 - big)
    write(writer, voxels, f"solid-{mode}{compressor}{wide}{big}.vtu")

for kind, order in [(k, 1) for k in (10, 12, 13, 14, 24, 25)] + [
    (71, 3),
    (71, 5),
    (72, 2),
    (72, 4),
]:
    source = vtkCellTypeSource()
    source.SetCellType(kind)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 3, 1)
    source.SetOutputPrecision(1)
    source.Update()
    cells = source.GetOutput()
    cells.GetPointData().Initialize()
    save(with_arrays(cells), f"solid-type{kind}-{order}")
    cells.GetFieldData().Initialize()
    if kind < 68:
        export(cells, f"solid-type{kind}.ex2")
    if kind < 24:
        export(cells, f"solid-type{kind}.xmf")

surface = through(vtkDataSetSurfaceFilter(), voxels)
save(surface, "shell")
save(through(vtkStripper(), through(vtkTriangleFilter(), surface)), "shell-strips")
export(surface, "shell.obj", "shell.pvd", "shell.ply", "shell.stl")
export(surface, "shell-text.ply", "shell-text.stl", FileType="Ascii")
export(voxels, "solid.pvtu", "solid.pvd")
