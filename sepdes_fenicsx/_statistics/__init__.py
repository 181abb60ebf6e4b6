"""Statistics over paths, in forms that two sets of paths can merge."""

from .mean_variance_and_risk import Exceedance, Moments, Quantile, Statistic, Statistics, Summary
from .statistic_set import RESERVED_NAMES, NamedStatistics, StatisticSet
