"""One page that shows how a reconstruction was made, and whether it fits its data."""

import os
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from emitomo import __version__
from emitomo._core.acquisition import Acquisition, as_scan
from emitomo._core.arrays import format_shape
from emitomo._core.errors import FileError, require_kind, withheld
from emitomo._core.facts import fact_rows
from emitomo._core.image import Image
from emitomo._io.anonymity import Anonymiser
from emitomo._io.images.writer import describe_grid
from emitomo._io.output import staged

from .counts import counts_of, draw_counts
from .figures import as_data_url
from .sections import sections

_PERSONAL = ("time_zero", "frame_of_reference", "weight_kg", "exam", "injected_at")
_ADVICE = {
    "Sections": "They cross at the hottest place. Check that left and right, and top and bottom, "
    "are those of the patient: data can be fitted just as well by their mirror image.",
    "Over the attenuation map": "This is the map as the model used it. The activity should lie "
    "within the body, and cold places such as lungs should coincide.",
    "Measured beside modelled": "The model is what this image would give. The residuals should "
    "look like noise. Paired red and blue bands, or totals that part, point to a wrong geometry, "
    "a misplaced map, motion, or too few iterations. For PET, the flattest lines are shown.",
    "Convergence": "The log-likelihood rises as the image comes to fit the counts. While it still "
    "gains much, small things lack contrast. With a prior it may fall a little.",
}


def write_report(
    scan: Acquisition,
    image: Image,
    path: str | os.PathLike[str],
    *,
    log_likelihood: Sequence[float] = (),
    warnings: Sequence[str] = (),
) -> None:
    """Write one self-contained HTML page about a reconstruction.

    It has the warnings, sections, the image over its attenuation map, measured beside modelled
    counts, the convergence, and the settings. It names no patient, date, UID or folder.

    Args:
        scan: What was reconstructed.
        image: The result.
        path: The page, which ends in .html.
        log_likelihood: Its value after each iteration, from the method's `callback`.
        warnings: Those that were given along the way.

    Example:
        >>> scan, values = emitomo.read_spect("scan.hs"), []
        >>> image = emitomo.osem(scan, callback=lambda step: values.append(step.log_likelihood))
        >>> emitomo.write_report(scan, image, "report.html", log_likelihood=values)
    """
    from jinja2 import Environment

    require_kind(image, Image, "image")
    require_html(path := Path(path))
    record, plain = image.record, Anonymiser(image.record.get("inputs", ()))
    with withheld() as later:
        figures = dict(_figures(as_scan(scan), image, log_likelihood))
    tables = {
        "What was read and assumed": _impersonal(record.get("acquisition", {}))
        | {"placement": dict(enumerate(record.get("image_placement", ()), 1))},
        "Method": record.get("parameters", {})
        | {
            key: record[key]
            for key in ("noise", "convergence", "post_filter_fwhm_mm")
            if key in record
        }
        | {"grid": describe_grid(image.grid)},
    }
    method = record.get("parameters", {}).get("algorithm", "an unknown method")
    summary = f"{format_shape(image.grid.shape)} voxels, by {method}. The unit is {image.unit}."
    if "frame" in record:
        summary += f" This is the frame that starts at {record['frame']:g} s."
    template = files(__package__).joinpath("report.html").read_text("utf-8")
    page = (
        Environment(autoescape=True)
        .from_string(template)
        .render(
            version=__version__,
            summary=plain(summary),
            warnings=[plain(str(each)) for each in dict.fromkeys([*warnings, *later])],
            sections=[(t, _ADVICE[t], [as_data_url(f) for f in own]) for t, own in figures.items()],
            inputs=plain.labels,
            tables=[
                (
                    title,
                    [(depth, plain(name), plain(text)) for depth, name, text in fact_rows(facts)],
                )
                for title, facts in tables.items()
            ],
        )
    )
    with staged(path) as staging:
        staging.write_text(path, page)


def require_html(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise FileError(f"{path}: a report's name must end in .html")


def _figures(
    scan: Acquisition, image: Image, likelihoods: Sequence[float]
) -> Iterator[tuple[str, list[Figure]]]:
    yield "Sections", [sections(image), sections(image, mip=True)]
    if (mu := getattr(getattr(scan, "parts", [scan])[0], "mu", None)) is not None:
        yield (
            "Over the attenuation map",
            [sections(image, anatomy=mu, mip=m) for m in (False, True)],
        )
    finite = Image(np.nan_to_num(image.data, posinf=0, neginf=0), image.grid)
    yield "Measured beside modelled", [draw_counts(each) for each in counts_of(scan, finite)]
    if len(likelihoods):
        figure = Figure(figsize=(6, 3), layout="constrained")
        panel, gains = figure.subplots(), np.subtract(likelihoods, likelihoods[0])
        panel.plot(range(1, len(gains) + 1), gains, "k.-")
        panel.set(xlabel="iteration", ylabel="log-likelihood, less the first")
        panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        yield "Convergence", [figure]


def _impersonal(facts: Any) -> Any:
    if isinstance(facts, Mapping):
        return {key: _impersonal(each) for key, each in facts.items() if key not in _PERSONAL}
    return [_impersonal(each) for each in facts] if isinstance(facts, list) else facts
