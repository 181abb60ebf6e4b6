"""The paper's example 2 in a medium with three streaks of high permeability."""

from example2 import reproduce
from examples import streak_flow
from options import parse

import sepdes_fenicsx as sx

options = parse(__doc__, "example2_streaks")
velocity = reproduce(options, ["setdm0", "setdm1"], streak_flow)
sx.plot({"speed and streamlines": velocity}, options.out / "streamlines.png")
