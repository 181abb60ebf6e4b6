"""Recognises the problems in which an exponential step has nothing to approximate."""

from ..._discretization import DiscreteModel, is_additive, is_timed
from ..._problem import depends, varies
from ..._stepping import Scheme


def has_explicit_terms(model: DiscreteModel) -> bool:
    """Whether there is more to the drift than A and a constant, or the noise changes in time."""
    species = model.equations.species
    if any(e.flux is not None or e.stratonovich for e in species):
        return True
    symbols = [model.equations.time, *(e.u for e in species)]
    terms = [term for e in species for term in (e.drift, *e.local_rates)]
    varies = any(depends(term, symbol) for term in terms for symbol in symbols)
    return varies or any(model.linear.shifts) or is_timed(model)


def is_exact_in_law(scheme: Scheme) -> bool:
    """Whether steps of any size give the right statistics, but for the moments that they omit."""
    model = scheme.model
    if scheme.trackers or not (scheme.has_default_moments and is_additive(model)):
        return False
    return not (has_explicit_terms(model) or varies(*model.dependences.data.data))
