import pytest
from sepdes_theta import Theta

from sepdes_fenicsx.testing import check_integrator


@pytest.mark.parametrize("theta", [0.0, 0.5, 1.0])
def test_conformance(theta):
    check_integrator(Theta(theta))
