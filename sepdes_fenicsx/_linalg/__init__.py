"""Linear algebra on blocks of paths."""
