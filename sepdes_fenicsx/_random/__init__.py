"""Random numbers: the Brownian motions behind every noise model."""

from .brownian import (
    FIELD_STREAM,
    Brownian,
    MotionNumbers,
    PrescribedBrownian,
    higher_moments,
    path_generator,
)
