"""Studies that couple several simulations on the same Brownian paths."""
