"""The arguments of `run` and `ensemble`, checked."""

import math

import numpy as np

from .._errors import multiple
from .._output import File, check_beside, file_name
from .._paths import Scheme, check_counts

DEFAULT_FRAMES = 50


class Request:
    """The paths `numbers`, with a frame at each of the `steps` and `times`."""

    def __init__(
        self,
        scheme: Scheme,
        ensemble: bool,
        numbers: range,
        T: float,
        every: float | None,
        observed: bool,
        output: File | None,
        checkpoint: File | None,
    ) -> None:
        self.ensemble, self.numbers, last = ensemble, numbers, multiple(T, "T", scheme.dt, "dt")
        check_counts(last * scheme.draws, numbers.stop)
        if every is not None:
            stride = multiple(every, "every", scheme.dt, "dt")
        else:
            stride = math.ceil(last / DEFAULT_FRAMES) if observed or output else last
        self.steps = [*range(0, last, stride), last]
        self.times = np.array(
            [*(float(f"{k * scheme.dt:.15g}") for k in self.steps[:-1]), T], float
        )
        self.output = None if output is None else file_name(output, "output", "run.pvd")
        self.checkpoint = (
            None if checkpoint is None else file_name(checkpoint, "checkpoint", "run.ckpt")
        )
        if self.checkpoint and self.output:
            check_beside(self.output, self.checkpoint, ensemble)

    @property
    def settings(self) -> dict[str, object]:
        """Those that a checkpoint and all ranks must share."""
        call = "ensemble" if self.ensemble else f"run of path {self.numbers.start}"
        return {"call": call, "every": float(f"{self.times[1]:.12g}"), "output": bool(self.output)}
