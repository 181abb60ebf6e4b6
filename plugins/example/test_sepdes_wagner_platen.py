from sepdes_wagner_platen import WagnerPlaten

from sepdes_fenicsx.testing import check_integrator


def test_conformance():
    check_integrator(WagnerPlaten())
