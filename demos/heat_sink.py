"""A heat sink on a hot chip: aluminium fins on a copper plate, cooled by air, with noisy heating.

ρc dT = ∇·k∇T dt + b dW, in SI units and °C. The air's temperature wanders with the weather.
Needs Gmsh. render_heat_sink.py draws it in ParaView.
"""

import gmsh

import sepdes_fenicsx as sx

CONDUCTIVITY = {"copper": 400.0, "aluminium": 170.0}  # W/(m K)
HEAT_CAPACITY = {"copper": 3.45e6, "aluminium": 2.4e6}  # J/(m³ K)
TRANSFER, AIR, CHIP_FLUX = 250.0, 20.0, 2e5  # W/(m² K), °C, W/m²
WEATHER = sx.OrnsteinUhlenbeck(5.0, correlation_time=10.0)  # K, s

# A plate with five fins and two bolt holes, drawn in millimetres.
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
holes = [(3, occ.addCylinder(x, 20, 0, 0, 0, 5, 3)) for x in (6, 64.5)]
plate, _ = occ.cut([(3, occ.addBox(0, 0, 0, 70.5, 40, 5))], holes)
fins = [(3, occ.addBox(12 + 11 * i, 0, 5, 2.5, 40, 28)) for i in range(5)]
# Fragments share their faces, so the mesh joins the two metals.
_, (plate, *fins, chip) = occ.fragment(plate + fins, [(2, occ.addRectangle(20, 4, 0, 20, 20))])
occ.synchronize()
gmsh.model.addPhysicalGroup(3, [tag for _, tag in plate], name="copper")
gmsh.model.addPhysicalGroup(3, [tag for fin in fins for _, tag in fin], name="aluminium")
gmsh.model.addPhysicalGroup(2, [tag for _, tag in chip], name="chip")
surface = gmsh.model.getBoundary(gmsh.model.getEntities(3), oriented=False)
gmsh.model.addPhysicalGroup(2, [tag for _, tag in set(surface) - set(chip)], name="air")
gmsh.option.setNumber("Mesh.MeshSizeMax", 2.5)
gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 14)
gmsh.model.mesh.generate(3)
gmsh.model.mesh.affineTransform([1e-3, 0, 0, 0, 0, 1e-3, 0, 0, 0, 0, 1e-3, 0])
domain = sx.read_mesh(gmsh.model)
gmsh.finalize()

problem = sx.Problem(
    domain,
    capacity=HEAT_CAPACITY,
    diffusivity=CONDUCTIVITY,
    noise=sx.noise("matern", length=0.01, smoothness=1.5),
    noise_coefficient=7e6,  # J/(m³ √s)
    parameters={"weather": WEATHER},
    boundary={
        "chip": sx.Neumann(CHIP_FLUX),
        "air": sx.Robin(TRANSFER, lambda weather: TRANSFER * (AIR + weather)),
    },
    initial=AIR,
)


def stored_heat(u):
    return sum(c * (u - AIR) * domain.dx(metal) for metal, c in HEAT_CAPACITY.items())


simulation = sx.Simulation(problem, dt=0.25, integrator="setdm-phi1", discretization="lumped")
stats = simulation.ensemble(
    T=20.0,
    paths=48,
    seed=1,
    every=2.0,
    observe={"stored heat (J)": stored_heat},
    output="out/heat_sink.pvd",
)
print(stats)
stats.plot("out/heat_sink.png")
