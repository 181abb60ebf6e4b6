"""Stochastic PDEs dX = (AX + F(X)) dt + B(X) dW on unstructured meshes, with FEniCSx."""

from . import _environment  # noqa: F401
