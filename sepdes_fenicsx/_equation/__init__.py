"""The equation and its data, in UFL."""
