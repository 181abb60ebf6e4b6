"""A training set for a model that learns the Φ⁴ equation's map from the noise to the solution.

    du = (ν ∂ₓ²u + 3u − u³) dt + σ dW,    on a ring, with space-time white noise

The pairs (W, u) are streamed to out/training_set.h5, and read back with h5py alone.
"""

import h5py
import matplotlib.pyplot as plt
import numpy as np

import sepdes_fenicsx as sx

NU, SIGMA, DT = 0.05, 0.5, 0.02

problem = sx.Problem(
    sx.box(8.0, 128, periodic="x"),
    diffusivity=NU,
    drift=lambda u: 3 * u - u**3,
    noise="white",
    noise_coefficient=SIGMA,
    initial=lambda x, rng: rng.normal(0, 0.5) * np.sin(np.pi / 4 * (x[0] - rng.uniform(0, 8))),
)
# With every step on record, u is a function of its first frame and of W. That would not hold for
# "convolution", which also draws what W does within a step.
simulation = sx.Simulation(problem, DT, integrator="semi-implicit", discretization="lumped")
simulation.ensemble(
    T=2.0, paths=256, seed=1, every=DT, record=["W", "u"], record_to="out/training_set.h5"
)

# A slice reads only its own paths, so the set may be larger than the memory.
with h5py.File("out/training_set.h5") as file:
    print(f"W and u have the shape {file['recorded/u'].shape}: paths × times × nodes")
    t, x = file["times"][:], file["nodes"][0]
    batch = {name: file["recorded"][name][:3] for name in ("W", "u")}

figure, axes = plt.subplots(2, 3, figsize=(11, 4.6), sharex=True, sharey=True, layout="constrained")
for row, (name, paths) in zip(axes, batch.items(), strict=True):
    limit = np.quantile(abs(paths), 0.99)
    for number, (ax, values) in enumerate(zip(row, paths, strict=True)):
        colours = ax.pcolormesh(x, t, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(title=f"{name} of path {number}", xlabel="x", ylabel="t")
        ax.label_outer()
    figure.colorbar(colours, ax=row, pad=0.02)
figure.savefig("out/training_set.png", dpi=130)
