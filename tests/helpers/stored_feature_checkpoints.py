"""Calls that use observables, statistics, recordings and data of each kind, for a fixture.

`python tests/helpers/stored_feature_checkpoints.py FILE [NAME ...]` interrupts each call, or those
named, and packs its files. PYTHONPATH must hold a release, its `plugins`, and then this checkout.
"""

import contextlib
import shutil
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import ufl

import sepdes_fenicsx as sx
from tests.helpers.meshes import box, left, right

MASS = {"mass": lambda u: u * ufl.dx}
RAIN = ([0.0, 0.25, 0.7], [0.0, 2.0, 1.0])


def measured(mesh, noise, folder):
    problem = sx.Problem(mesh, diffusivity=0.3, noise=noise, boundary={left: sx.Dirichlet(1.0)})
    observe = {
        "p": sx.Probe((0.4, 0.3)),
        "f": sx.Flux(left),
        "hi": sx.Maximum(),
        "lo": sx.Minimum(),
    }
    statistics = {"risk": sx.Exceedance(0.2), "q": sx.Quantile(0.7)}
    return problem, {"observe": observe, "statistics": statistics, "record": ["u", "W"]}


def streamed(mesh, noise, folder):
    problem = sx.Problem(mesh, diffusivity=0.3, noise=noise)
    return problem, {"record": ["u", "W"], "record_to": folder / "r.h5"}


def fluxes(mesh, noise, folder):
    terms = {"flux": lambda u: ufl.as_vector([0.1 * u**2, 0]), "noise_flux": 0.01}
    return sx.Problem(mesh, diffusivity=0.3, noise=noise, initial=1.0, **terms), {"observe": MASS}


def tables(mesh, noise, folder, rain=RAIN):
    series, curve = sx.table(*rain), sx.table([-9.0, 0.0, 9.0], [1.0, 0.0, -2.0])
    problem = sx.Problem(
        mesh,
        diffusivity=0.3,
        noise=noise,
        drift=lambda u, t: series(t) + curve(u),
        sources={(0.5, 0.4): lambda t: series(t)},
        boundary={left: sx.Dirichlet(lambda t: series(t))},
    )
    return problem, {"observe": MASS}


def numpy_data(mesh, noise, folder):
    problem = sx.Problem(
        mesh,
        diffusivity=lambda x: np.where(x[0] < 0.5, 0.3, 0.2),
        noise=noise,
        initial=lambda x: np.sin(x[0]),
        boundary={left: sx.Neumann(lambda x, t: np.cos(t + x[1])), right: sx.Dirichlet(0.0)},
    )
    return problem, {"observe": MASS}


def darcy(mesh, noise, folder):
    flow = sx.darcy(mesh, permeability=lambda x: 1 + x[1], pressure={left: 0.2, right: 0.0})
    return sx.Problem(mesh, diffusivity=0.3, velocity=flow, noise=noise), {"observe": MASS}


def system(mesh, noise, folder):
    species = {
        "a": sx.Species(diffusivity=0.3, drift=lambda a, b: b - a, noise=noise, initial=1.0),
        "b": sx.Species(diffusivity=0.1, drift=lambda a, b: a - 2 * b),
    }
    observe = {"b": sx.Probe((0.4, 0.3), species="b"), "ab": lambda a, b: a * b * ufl.dx}
    return sx.Problem(mesh, species=species), {"observe": observe, "record": True}


def memories(mesh, noise, folder):
    """Each kind of memory that paths carry. Format 3 is the first to hold them."""
    problem = sx.Problem(
        mesh,
        parameters={"air": sx.OrnsteinUhlenbeck(1.0, 0.5), "sun": sx.OrnsteinUhlenbeck(noise, 0.3)},
        diffusivity=0.3,
        drift=lambda air, sun: air + sun,
        flux=lambda u: ufl.as_vector([0.1 * u**2, 0]),
        noise=noise,
    )
    probe = sx.Probe((0.4, 0.3))
    observe = {"arrival": sx.FirstPassage(probe, 0.05), "peak": sx.Running("max", probe)}
    statistics = {"ever": sx.Exceedance(0.2, ever=True), "late": sx.Running("mean", after=0.1)}
    return problem, {"observe": observe, "statistics": statistics}


CALLS = {f.__name__: f for f in [measured, streamed, fluxes, tables, numpy_data, darcy, system]}
CALLS_SINCE_3 = CALLS | {"memories": memories}


def call(name, folder, interrupt=False, T=0.6, **changes):
    """Three paths in blocks of two. An interrupted call has finished the first block."""

    class Interrupting(sx.Integrator):
        def bind(self, system, dt):
            inner = sx.integrator("setdm1").bind(system, dt)

            def step(t, u, dW):
                if interrupt and u.shape[1] == 1 and round(t / dt) == 2:
                    signal.raise_signal(signal.SIGINT)
                return inner(t, u, dW)

            return step

    noise = sx.noise("cosine", eigenvalues=[[0.5, 0.2]])
    problem, asked = CALLS_SINCE_3[name](box("triangle", 3), noise, folder, **changes)
    sim = sx.Simulation(problem, 0.1, integrator=Interrupting(), threads=1, block_size=2)
    return sim.ensemble(T, 3, seed=1, every=0.1, checkpoint=folder / "r.ckpt", **asked)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[2:] or CALLS_SINCE_3:
            with contextlib.suppress(KeyboardInterrupt):
                call(name, Path(scratch) / name, interrupt=True)
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", scratch)
