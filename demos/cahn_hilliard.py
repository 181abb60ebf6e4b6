"""Cahn–Hilliard–Cook in a disc with holes: noise makes an even mixture separate. Needs Gmsh.

    dX = Δμ dt + ∇·(σ dW⃗),    μ = X³ − X − κΔX

The walls are closed, so the mass stays the same on every path.
"""

import numpy as np
import ufl

import sepdes_fenicsx as sx


def cahn_hilliard_cook(domain, kappa, noise, sigma, initial=0.0):
    # All that is linear goes into the form, so that small fluctuations grow at their true rate.
    def form(u, v):
        transport = ufl.dot(ufl.grad(u["mu"]), ufl.grad(v["u"]))
        interface = kappa * ufl.dot(ufl.grad(u["u"]), ufl.grad(v["mu"]))
        return (transport + (u["mu"] + u["u"]) * v["mu"] - interface) * ufl.dx

    species = {
        "u": sx.Species(noise=noise, noise_flux=sigma, initial=initial),
        "mu": sx.Species(algebraic=True, drift=lambda u: u**3),
    }
    return sx.Problem(domain, species=species, extra_form=form)


if __name__ == "__main__":
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    spokes = [(np.sin(angle), np.cos(angle)) for angle in np.arange(5) * 2 * np.pi / 5]
    holes = [(2, occ.addDisk(28 * x, 28 * y, 0, 8, 8)) for x, y in spokes]
    occ.cut([(2, occ.addDisk(0, 0, 0, 50, 50))], holes)
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1.0)
    gmsh.model.mesh.generate(2)
    domain = sx.read_mesh(gmsh.model)
    gmsh.finalize()

    # White noise has no limit in 2D, so this one is correlated over the width of an interface.
    noise = sx.noise("matern", length=2.0)
    problem = cahn_hilliard_cook(domain, kappa=1.0, noise=noise, sigma=0.05)
    # X³ is explicit: at dt = κ/4, the variance within a phase would be over 20% too large.
    simulation = sx.Simulation(problem, dt=0.125, integrator="semi-implicit")
    mass = {"mass": lambda u: u * ufl.dx}
    late = simulation.run(T=400.0, seed=1, observe=mass, output="out/cahn_hilliard.pvd")
    print(f"The mass stays within {abs(late.observables['mass']).max():.1g} of 0")
    # One seed is one path, however far it is followed.
    paths = simulation.run(T=10.0, seed=1), simulation.run(T=50.0, seed=1), late
    sx.plot({f"t = {p.times[-1]:g}": p.final["u"] for p in paths}, "out/cahn_hilliard.png")
