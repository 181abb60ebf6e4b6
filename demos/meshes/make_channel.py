"""Writes channel.msh beside this script: a channel with round obstacles. Needs Gmsh."""

from pathlib import Path

import gmsh

LENGTH, WIDTH = 4.0, 1.0
OBSTACLES = [  # x, y, radius
    (0.7, 0.45, 0.18),
    (1.3, 0.78, 0.12),
    (1.4, 0.22, 0.13),
    (2.0, 0.55, 0.2),
    (2.65, 0.25, 0.14),
    (2.8, 0.74, 0.15),
    (3.35, 0.45, 0.12),
]

gmsh.initialize()
occ = gmsh.model.occ
disks = [(2, occ.addDisk(x, y, 0, r, r)) for x, y, r in OBSTACLES]
[(_, fluid)], _ = occ.cut([(2, occ.addRectangle(0, 0, 0, LENGTH, WIDTH))], disks)
occ.synchronize()

groups: dict[str, list[int]] = {"inlet": [], "outlet": [], "wall": [], "obstacles": []}
for _, curve in gmsh.model.getEntities(1):
    x, y, _ = (round(c, 9) for c in occ.getCenterOfMass(1, curve))
    side = {0: "inlet", LENGTH: "outlet"}.get(x, "wall" if y in (0, WIDTH) else "obstacles")
    groups[side].append(curve)
for name, curves in groups.items():
    gmsh.model.addPhysicalGroup(1, curves, name=name)
gmsh.model.addPhysicalGroup(2, [fluid], name="fluid")

gmsh.option.setNumber("Mesh.MeshSizeMax", 0.04)
gmsh.model.mesh.generate(2)
gmsh.write(str(Path(__file__).with_name("channel.msh")))
gmsh.finalize()
