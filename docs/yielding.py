"""The README's picture. Run demos/plate_with_hole.py, and then: pvbatch docs/yielding.py"""

from pathlib import Path

from paraview import simple

PANELS = {
    "MPa": ("Mean von Mises stress (MPa)", "Viridis (matplotlib)", "%.0f"),
    "chance of yielding": ("Chance of yielding", "Inferno (matplotlib)", "%.1f"),
}

plate = simple.OpenDataFile("results/yielding.pvd")
for plane in ("X Min", "Y Min"):  # the demo solves a quarter
    plate = simple.Reflect(plate, Plane=plane)
plate = simple.Calculator(plate, ResultArrayName="MPa", Function='"mean stress" / 1e6')
layout = simple.CreateLayout()
layout.SplitHorizontal(0, 0.5)
for place, (name, (title, colours, digits)) in enumerate(PANELS.items(), 1):
    view = simple.CreateRenderView(OrientationAxesVisibility=0, UseColorPaletteForBackground=0)
    view.Background, view.UseLight = [1, 1, 1], 0
    layout.AssignView(place, view)
    simple.ColorBy(simple.Show(plate, view, InterpolateScalarsBeforeMapping=1), ("POINTS", name))
    scale = simple.GetColorTransferFunction(name)
    scale.ApplyPreset(colours, True)
    scale.RescaleTransferFunction(0, plate.PointData[name].GetRange()[1])
    bar = simple.GetScalarBar(scale, view)
    bar.Title, bar.ComponentTitle, bar.TitleColor, bar.LabelColor = title, "", [1] * 3, [1] * 3
    bar.AutomaticLabelFormat, bar.LabelFormat, bar.AddRangeLabels = 0, digits, 0
    bar.Orientation, bar.WindowLocation, bar.ScalarBarLength = "Horizontal", "Lower Center", 0.6
    bar.TitleFontSize = bar.LabelFontSize = 17
    simple.Render(view)
    view.CameraParallelProjection, view.CameraParallelScale = 1, 0.0105
    view.CameraFocalPoint, view.CameraPosition = [0, -0.002, 0], [0, -0.002, 1]
layout.SetSize(1200, 440)
simple.SaveScreenshot(str(Path(__file__).with_suffix(".png")), layout, SeparatorWidth=4)
