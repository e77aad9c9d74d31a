"""What the record says of a collimator that has a material or tails."""

from typing import Any

from .camera import ParallelHoleCollimator, septal_attenuation_per_mm
from .catalogue import COLLIMATORS
from .exposures import Exposures
from .geometry import SpectGeometry


def optics_record(geometry: SpectGeometry) -> dict[str, Any]:
    """Of the first view's."""
    holes, optics = geometry.collimators[0], Exposures.of(geometry).optics[0]
    if not isinstance(holes, ParallelHoleCollimator) or not (holes.material or holes.blur_tails):
        return {}
    sizes = holes.hole_diameter_mm, holes.septa_mm, holes.hole_length_mm
    found = {
        "size_of": [name for name, known in COLLIMATORS.items() if known == sizes],
        **vars(holes),
        "attenuation_per_mm": septal_attenuation_per_mm(holes),
        "blur_tails": [[round(value, 4) for value in tail] for tail in optics.tails],
        "intrinsic_fwhm_mm": optics.detector.intrinsic_fwhm_mm,
    }
    return {"holes": {key: value for key, value in found.items() if value is not None}}
