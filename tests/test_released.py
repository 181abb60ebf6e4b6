"""A seed gives what it gave in the release, at commit 4d1d74f."""

import json
from pathlib import Path

import numpy as np
import pytest

import seeded

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "released.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_seed_keeps_its_values(name):
    # The backends' default tolerance is 1e-8, and another processor may take another route to it.
    expected = np.array(RELEASED[name])
    np.testing.assert_allclose(seeded.values(name), expected, rtol=1e-6, atol=1e-7)
