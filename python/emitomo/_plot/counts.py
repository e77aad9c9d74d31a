"""Projections and sinograms, as measured and beside their model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from emitomo._core.acquisition import Acquisition
from emitomo._core.arrays import Floats
from emitomo._core.image import Image

_MOST_PARTS, _SHOWN_VIEWS, _SLAB = 4, 3, 0.04  # the last is a share of the rows
_RESIDUAL_RANGE = 5


@dataclass(frozen=True)
class Counts:
    """[view, row, column]. In PET a row is a place along the axis, and a column a radial bin."""

    measured: Floats
    modelled: Floats | None = None
    words: tuple[str, str] = ("row", "column")


def counts_of(scan: Acquisition, image: Image | None = None) -> Iterator[Counts]:
    """For each part of a stack. With an image, also the counts that it would give."""
    from emitomo._pet.acquisition import PetAcquisition

    if hasattr(scan, "parts"):
        for part in scan.parts[:_MOST_PARTS]:
            yield from counts_of(part, image)
    elif isinstance(scan, PetAcquisition):
        yield _of_pet(scan, image)
    else:
        arrays = [scan.counts]
        if image is not None:
            place = {"support": image.data != 0} if hasattr(scan, "geometry") else {}
            arrays.append(scan.model(image.grid, **place).mean(image.data))
        last = scan.counts.shape[-1] if scan.counts.ndim > 1 else 1
        yield Counts(*(each.reshape(len(each), -1, last) for each in arrays))  # type: ignore[arg-type]


def _of_pet(scan: Any, image: Image | None) -> Counts:
    """The flattest lines, each added to the plane that it crosses on the axis."""
    from emitomo._pet.coarse import coarse_sinograms
    from emitomo._pet.layout import planes_of_rings

    coarse = coarse_sinograms(scan)
    if image is not None and coarse.scanner == scan.scanner:
        coarse = coarse.replace(scatter=scan.scatter, blur=scan.blur)
    planes = planes_of_rings(coarse.layout)
    rings = np.nonzero(planes >= 0)
    gather = np.zeros((len(planes), coarse.counts.shape[1]), np.float32)
    gather[np.add(*rings) // 2, planes[rings]] = 1
    arrays = [coarse.counts] + ([] if image is None else [coarse.expected_counts(image)])
    return Counts(*(gather @ each for each in arrays), words=("ring", "radial bin"))  # type: ignore[misc, arg-type]


def draw_counts(counts: Counts) -> Figure:
    """Some projections, a sinogram and each view's total. A model gets two more rows."""
    measured, modelled = counts.measured, counts.modelled
    views = np.arange(_SHOWN_VIEWS) * len(measured) // (2 * _SHOWN_VIEWS - 2)
    views = np.unique(views) if measured.shape[1] > 1 else views[:0]
    hottest, reach = measured.sum(axis=(0, 2)).argmax(), int(_SLAB * measured.shape[1])
    rows = slice(max(hottest - reach, 0), min(hottest + reach + 1, measured.shape[1]))

    def pictures(values: Floats) -> list[Floats]:
        return [*values[views], values[:, rows].sum(axis=1)]

    layers = {"Measured": pictures(measured)}
    if modelled is not None:
        layers["Modelled"] = pictures(modelled)
        pairs = zip(*layers.values(), strict=True)
        layers["Residual"] = [(a - b) / np.sqrt(np.maximum(b, 1)) for a, b in pairs]
    figure: Any = Figure(figsize=(12, 2.7 * len(layers) + 2.2), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=(2.7 * len(layers), 2.2))
    grid: Any = above.subplots(len(layers), len(views) + 1, squeeze=False)
    for panels, (title, planes) in zip(grid, layers.items(), strict=True):
        for n, (panel, plane) in enumerate(zip(panels, planes, strict=True)):
            is_view, is_residual = n < len(views), title == "Residual"
            top = float(np.percentile(layers["Measured"][n], 99.9)) or 1
            low, top = (-_RESIDUAL_RANGE, _RESIDUAL_RANGE) if is_residual else (0, top)
            colours = "RdBu_r" if is_residual else "inferno"
            drawn = panel.imshow(plane, colours, vmin=low, vmax=top, aspect="auto")
            what = f"view {views[n]}" if is_view else f"sinogram about {counts.words[0]} {hottest}"
            panel.set_title(f"{title}, {what}", size="medium")
            panel.set(xlabel=counts.words[1], ylabel=counts.words[0] if is_view else "view")
            bar = above.colorbar(drawn, ax=panel, pad=0.02)
            bar.set_label(("standard deviations" if is_residual else "counts") * (not is_view))
    _draw_profiles(below, counts)
    return figure


def _draw_profiles(figure: Any, counts: Counts) -> None:
    for axis, (panel, word) in enumerate(
        zip(figure.subplots(1, 3), ("view", *counts.words), strict=True)
    ):
        others = tuple({0, 1, 2} - {axis})
        panel.plot(counts.measured.sum(axis=others), "k.", markersize=3, label="measured")
        if counts.modelled is not None:
            panel.plot(counts.modelled.sum(axis=others), "C3", linewidth=1, label="modelled")
        panel.set(xlabel=word, ylabel="counts in all", ylim=(0, 1.05 * panel.get_ylim()[1]))
        panel.ticklabel_format(axis="y", scilimits=(-2, 4))
    panel.legend(fontsize="small")
