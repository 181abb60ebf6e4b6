"""Repeated assembly reuses its forms, follows their data, and keeps nothing alive."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sepdes_fenicsx as sx
from sepdes_fenicsx._codegen import ReuseCache, forms_jit
from sepdes_fenicsx._discretization.space.assembly import assemble
from sepdes_fenicsx._mesh import evaluate, midpoint


def test_forms_that_differ_only_in_their_data_stay_apart():
    domain = sx.box(2.0, 4)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v, first, second = ufl.TrialFunction(V), ufl.TestFunction(V), *map(fem.Function, [V, V])
    with ReuseCache().active():
        for level in (1.0, 1.0, 1.0, 3.0):
            first.interpolate(lambda x, level=level: level + x[0])
            second.x.array[:] = -first.x.array
            for f, sign in [(first, 1), (second, -1)]:
                for side, x in [("left", 0), ("right", 2)]:
                    matrix = assemble([f * u * v * domain.ds(side)], V)
                    assert matrix.sums().sum() == pytest.approx(sign * (level + x))
                values = evaluate(2 * f, domain.mesh, midpoint(domain.mesh))
                assert values.mean() == pytest.approx(2 * sign * (level + 1))


@pytest.mark.slow
def test_later_paths_look_up_no_code_and_the_mesh_is_freed(monkeypatch):
    domain = sx.box((1.0, 1.0), 3)
    q = sx.darcy(domain, lambda k: k, {"left": 1.0, "right": 0.0})
    inlet = {"left": sx.Neumann(0.0)}
    problem = sx.Problem(
        domain, diffusivity=0.01, velocity=q, boundary=inlet, parameters={"k": 1.0}
    )
    sim = sx.Simulation(problem, dt=0.1, discretization="upwind", threads=1)
    sim.ensemble(0.1, 3, parameters={"k": np.array([2.0, 3.0, 4.0])}, check=False)
    monkeypatch.delattr(forms_jit, "_jit_options")
    # This diagnostic has forms of its own, but runs for the call and not for each path.
    monkeypatch.setattr("sepdes_fenicsx._diagnostics.varying_flows.check_flows", lambda model: None)
    sim.ensemble(0.1, 2, parameters={"k": np.array([5.0, 6.0])}, check=False)

    mesh = weakref.ref(domain.mesh)
    del domain, q, problem, sim
    gc.collect()
    assert mesh() is None
