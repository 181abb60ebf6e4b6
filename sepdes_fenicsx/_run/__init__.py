"""Advancing paths, and keeping their statistics."""

from .identity import check_ranks, identify
from .progress import bar
from .results import EnsembleResult, RunResult, load
from .simulation import Simulation
from .statistics import Exceedance, Moments, Quantile, Statistics, Summary
