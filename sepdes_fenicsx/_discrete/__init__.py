"""From the equation to the system that integrators advance."""
