"""Draws the last frame of heat_sink.py with ParaView, to out/heat_sink_paraview.png.

Usage: pvpython demos/render_heat_sink.py    (with no display, put `xvfb-run -a` in front)
"""

from pathlib import Path

from paraview import simple

PANELS = {"path": "one path (°C)", "mean": "mean (°C)", "standard_deviation": "std. dev. (K)"}

out = Path("out").absolute()
data = simple.PVDReader(FileName=str(out / "heat_sink.pvd"))
layout = simple.CreateLayout()
layout.SplitHorizontal(0, 1 / 3)
layout.SplitHorizontal(2, 1 / 2)
for cell, (field, title) in zip((1, 5, 6), PANELS.items(), strict=True):
    view = simple.CreateRenderView(
        OrientationAxesVisibility=0,
        UseColorPaletteForBackground=0,
        Background=[1, 1, 1],
    )
    layout.AssignView(cell, view)
    view.ViewTime = data.TimestepValues[-1]
    shown = simple.Show(data, view, Ambient=0.25, Diffuse=0.85)
    simple.ColorBy(shown, ("POINTS", field))
    colours = simple.GetColorTransferFunction(field)
    colours.ApplyPreset("Inferno (matplotlib)")
    data.UpdatePipeline(view.ViewTime)
    colours.RescaleTransferFunction(*data.PointData[field].GetRange())
    bar = simple.GetScalarBar(colours, view)
    bar.Title, bar.ComponentTitle, bar.AddRangeLabels = title, "", 0
    bar.AutoOrient, bar.Orientation, bar.WindowLocation = 0, "Horizontal", "Lower Center"
    bar.TitleColor = bar.LabelColor = [0, 0, 0]
    bar.ScalarBarLength = 0.7
    simple.Render(view)
    view.CameraViewUp = [0, 0, 1]
    view.CameraFocalPoint, view.CameraPosition = [0.035, 0.02, 0.007], [-0.02, -0.135, 0.09]
layout.SetSize(1200, 420)
simple.SaveScreenshot(str(out / "heat_sink_paraview.png"), layout, SeparatorWidth=0)
