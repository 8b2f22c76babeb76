"""A script that reads a file with VTK, and saves its arrays: `vtk_child.py SOURCE TARGET`."""

import os
import sys

import numpy as np

if __name__ == "__main__":
    from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML
    from vtkmodules.util.numpy_support import vtk_to_numpy

    # After a complaint, even a mere warning, VTK would go on with values that it never read.
    window = vtkCommonCore.vtkOutputWindow.GetInstance()
    for event in ("ErrorEvent", "WarningEvent"):
        window.AddObserver(event, lambda *_: os._exit(1))
    if sys.argv[1].endswith(".vtu"):
        reader = vtkIOXML.vtkXMLUnstructuredGridReader()
    else:
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
    reader.SetFileName(sys.argv[1])
    unstructured = vtkFiltersCore.vtkAppendFilter()
    unstructured.SetOutputPointsPrecision(unstructured.DOUBLE_PRECISION)
    unstructured.AddInputConnection(reader.GetOutputPort())
    unstructured.Update()
    grid, data = unstructured.GetOutput(), reader.GetOutput().GetCellData()
    if not grid.GetNumberOfCells():
        sys.exit("| it has no cells")
    numeric = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    np.savez(
        sys.argv[2],
        points=vtk_to_numpy(grid.GetPoints().GetData()),
        offsets=vtk_to_numpy(grid.GetCells().GetOffsetsArray()),
        nodes=vtk_to_numpy(grid.GetCells().GetConnectivityArray()),
        codes=np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), np.int64),
        **{f":{array.GetName()}": vtk_to_numpy(array) for array in numeric},
    )
