"""The figures of the dual-isotope study."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from emitomo._core.arrays import Doubles
from emitomo._core.image import Image
from emitomo._dual.rates import RateCorrection
from emitomo._dual.scan import DualIsotopeScan, recorded_rates, true_counts

from .planes import AXES, draw_plane


def count_rates(
    series: Sequence[DualIsotopeScan], correction: RateCorrection, marks: Mapping[str, float]
) -> Figure:
    """`marks` are the triple rates of some other scans."""
    hours = [scan.doubles.start_seconds / 3600 for scan in series]
    rates_cps = np.array([recorded_rates(scan) for scan in series]).T
    doubles, triples = np.array([true_counts(scan) for scan in series]).T
    figure = Figure(figsize=(11, 4), layout="constrained")
    decay, ratio = figure.subplots(1, 2)
    decay.semilogy(hours, rates_cps[0], "o-", label="doubles")
    decay.semilogy(hours, 10 * rates_cps[1], "s-", label="triples x 10")
    decay.set(xlabel="hours", ylabel="recorded counts a second", title="A decaying Sc-44m cylinder")
    rates = np.linspace(0, 1.05 * max(marks.values()))
    ratio.errorbar(rates_cps[1], triples / doubles, triples**0.5 / doubles, fmt="o", label="trues")
    ratio.plot(rates, [correction.ratio(each) for each in rates], label="fitted")
    for number, (name, rate) in enumerate(marks.items(), 2):
        ratio.axvline(rate, color=f"C{number}", linestyle=":", label=name)
    ratio.set(xlabel="triples a second", ylabel="triples for each double", title="Their ratio")
    decay.legend()
    ratio.legend(fontsize="small")
    return figure


def projections(images: Mapping[str, Image], cut: int = 2) -> Figure:
    """The mean along one axis. Blue is below zero."""
    figure = Figure(figsize=(3.9 * len(images), 3.6 if cut == 2 else 6), layout="constrained")
    for panel, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        turned = image.reoriented(AXES)
        plane = turned.data.mean(cut) / 1e3
        top = np.abs(plane).max()
        drawn = draw_plane(panel, plane, turned.grid, cut, cmap="RdBu_r", vmin=-top, vmax=top)
        figure.colorbar(drawn, ax=panel, shrink=0.75, label="kBq/mL")
        panel.set_title(title)
    return figure


def rod_profiles(heights_mm: Doubles, means: Mapping[str, Doubles]) -> Figure:
    """Each of `means` is [rod, slice]."""
    figure = Figure(figsize=(3.9 * len(means), 3.4), layout="constrained")
    panels = figure.subplots(1, len(means), sharey=True)
    for panel, (title, rods) in zip(panels, means.items(), strict=True):
        panel.axhline(0, color="0.7")
        for name, values in zip(("both", "only A", "only B"), rods, strict=True):
            panel.plot(heights_mm, values / 1e3, ".-", label=name)
        panel.set(title=title, xlabel="z (mm)")
    panels[0].set_ylabel("kBq/mL in each rod")
    panels[0].legend()
    return figure
