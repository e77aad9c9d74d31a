"""Bias and deviation against a setting."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure


def error_curves(rows: Sequence[dict[str, Any]], setting: str, caption: str) -> Figure:
    """A panel for each order and measure, with a line for each method."""
    orders, measures, methods = (
        list(dict.fromkeys(row[key] for row in rows)) for key in ("order", "measure", "method")
    )
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(len(orders), len(measures), sharex=True, sharey=True)
    for row, order in zip(panels, orders, strict=True):
        for panel, measure in zip(row, measures, strict=True):
            panel.axhline(0, color="0.7")
            for number, method in enumerate(methods):
                key = (order, measure, method)
                own = [r for r in rows if (r["order"], r["measure"], r["method"]) == key]
                x, bias, spread = ([r[k] for r in own] for k in (setting, "bias", "deviation"))
                panel.errorbar([v * 1.03**number for v in x], bias, spread, fmt="o-", label=method)
            panel.set(title=f"{measure.upper()}, {order}", xscale="log")
            panel.set_xticks(x, [f"{value:g}" for value in x])
            panel.minorticks_off()
    panels[0, 0].legend()
    figure.supxlabel(setting.replace("_", " "))
    figure.supylabel("bias and deviation (%)")
    figure.suptitle(caption, size="medium")
    return figure
