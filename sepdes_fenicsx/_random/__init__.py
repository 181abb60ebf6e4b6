"""Random numbers: the Brownian motions behind every noise model."""

from .brownian import (
    FIELD_STREAM,
    Brownian,
    MotionNumbers,
    PrescribedBrownian,
    RecordedSeed,
    higher_moments,
    path_array,
    path_generator,
)
