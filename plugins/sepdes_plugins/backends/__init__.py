"""Backends for Σ φ_k(Δt A) v_k, one to a file."""
