"""The discretization "spectral": Galerkin's method in the Fourier modes of a box.

The rows of a block hold each species' coefficients in place of its nodal values. There are as many
modes as nodes, and they are scaled so that both have one L² product: that of the trapezoidal rule.
"""
