"""A finned aluminium heat sink on a hot chip, with Robin cooling and Matérn heat noise.

dT = κΔT dt + dW, in metres, seconds and °C. Needs Gmsh. render_heat_sink.py draws it in ParaView.
"""

import gmsh
import ufl

import sepdes_fenicsx as sx

CONDUCTIVITY, CAPACITY = 170.0, 2.4e6  # W/(m K), J/(m³ K)
TRANSFER, AIR, CHIP_FLUX = 250.0, 20.0, 2e5  # W/(m² K), °C, W/m²

# A plate with five fins and two bolt holes, drawn in millimetres.
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
fins = [(3, occ.addBox(12 + 11 * i, 0, 5, 2.5, 40, 28)) for i in range(5)]
body, _ = occ.fuse([(3, occ.addBox(0, 0, 0, 70.5, 40, 5))], fins)
body, _ = occ.cut(body, [(3, occ.addCylinder(x, 20, 0, 0, 0, 5, 3)) for x in (6, 64.5)])
_, (body, chip) = occ.fragment(body, [(2, occ.addRectangle(20, 4, 0, 20, 20))])
occ.synchronize()
gmsh.model.addPhysicalGroup(3, [tag for _, tag in body], name="aluminium")
gmsh.model.addPhysicalGroup(2, [tag for _, tag in chip], name="chip")
cooled = [tag for _, tag in set(gmsh.model.getEntities(2)) - set(chip)]
gmsh.model.addPhysicalGroup(2, cooled, name="air")
gmsh.option.setNumber("Mesh.MeshSizeMax", 2.5)
gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 14)
gmsh.model.mesh.generate(3)
gmsh.model.mesh.affineTransform([1e-3, 0, 0, 0, 0, 1e-3, 0, 0, 0, 0, 1e-3, 0])
domain = sx.read_mesh(gmsh.model)
gmsh.finalize()

# The conditions are on κ∇T·n, so heat fluxes are divided by the capacity.
alpha = TRANSFER / CAPACITY
problem = sx.Problem(
    domain,
    diffusivity=CONDUCTIVITY / CAPACITY,
    noise=sx.noise("matern", length=0.01, smoothness=1.5, variance=9.0),
    boundary={"chip": sx.Neumann(CHIP_FLUX / CAPACITY), "air": sx.Robin(alpha, alpha * AIR)},
    initial=AIR,
)

simulation = sx.Simulation(problem, dt=0.25, integrator="setdm-phi1", discretization="lumped")
stats = simulation.ensemble(
    T=20.0,
    paths=48,
    seed=1,
    every=2.0,
    observe={"stored heat (J)": lambda u: CAPACITY * (u - AIR) * ufl.dx},
    output="out/heat_sink.pvd",
)
print(stats)
stats.plot("out/heat_sink.png")
