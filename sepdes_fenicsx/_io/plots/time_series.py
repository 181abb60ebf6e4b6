"""Draws observables against time, with their spread over the paths."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .notebook import new_figure


def figure(
    times: np.ndarray,
    series: Mapping[str, np.ndarray],
    errors: Mapping[str, Mapping[str, np.ndarray]],
) -> Figure:
    columns = len(series) if len(series) < 4 else math.ceil(math.sqrt(len(series)))
    rows = math.ceil(len(series) / columns)
    canvas = new_figure((max(4.2 * columns, 5.6), 2.9 * rows + 0.5), 130)
    for i, (name, values) in enumerate(series.items()):
        ax = canvas.add_subplot(rows, columns, i + 1, xlabel="time", xmargin=0)
        ax.set_title(name)
        ax.grid(alpha=0.25)
        if (values == np.inf).any():  # As a first passage time is, until the level is reached.
            ax.set_ylabel("share of paths with a finite value")
            _draw(ax, times, np.atleast_2d(values < np.inf).astype(float), with_range=False)
            continue
        _draw(ax, times, np.atleast_2d(values))
        if name in errors:
            _draw_errors(ax, times, np.atleast_2d(values).mean(axis=0), errors[name])
    legends = [ax.get_legend_handles_labels() for ax in canvas.axes]
    handles, labels = max(legends, key=lambda legend: len(legend[1]))
    if labels:
        canvas.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=2 if len(labels) > 3 else 3,
            fontsize="small",
        )
    return canvas


def _draw_errors(
    ax: Axes, times: np.ndarray, mean: np.ndarray, errors: Mapping[str, np.ndarray]
) -> None:
    checked = {source: error for source, error in errors.items() if not np.isnan(error).all()}
    if checked:
        total = sum(checked.values())
        label = f"± error of the {' and '.join(checked)}"
        ax.plot(times, mean + total, "C3--", lw=0.8, label=label)
        ax.plot(times, mean - total, "C3--", lw=0.8)


def _draw(ax: Axes, times: np.ndarray, values: np.ndarray, with_range: bool = True) -> None:
    paths, mean = len(values), values.mean(axis=0)
    marker = "o" if len(times) < 6 else None
    ax.plot(times, mean, marker=marker, label=f"mean of {paths} paths" if paths > 1 else None)
    if paths > 1:
        error = 2 * values.std(axis=0, ddof=1) / math.sqrt(paths)
        bands = [(mean - error, mean + error, 0.4, "± 2 standard errors")]
        if with_range:
            low, high = np.quantile(values, [0.05, 0.95], axis=0)
            bands.append((low, high, 0.15, "90% of the paths"))
        for low, high, alpha, label in bands:
            ax.fill_between(times, low, high, color="C0", alpha=alpha, lw=0, label=label)
    # The rounding errors of a conserved quantity do not show as a trend.
    if np.ptp(values) < 1e-12 * abs(mean[0]):
        ax.set_ylim(*sorted([0.9 * mean[0], 1.1 * mean[0]]))
