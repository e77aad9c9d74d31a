"""The components of the mMR's normalisation, in Siemens's Interfile."""

import numpy as np

from emitomo._core.arrays import Floats, format_shape
from emitomo._core.errors import InputError
from emitomo._io.fields import FieldTable, used
from emitomo._pet.crystal_pairs import ratio_of
from emitomo._pet.layout import SinogramLayout, planes_of_rings
from emitomo._pet.normalisation import Normalisation
from emitomo._pet.scanner import RingScanner, preset

from .data import RawData
from .header import Header, squeeze
from .pet_header import siemens_segments

COUNT_KEY = "number of normalization components"

FIELDS = FieldTable(
    "Siemens normalisation",
    used("originating system", note="any but the mMR is refused"),
    used(
        *(COUNT_KEY, "normalization component", "data offset in bytes", "matrix size"),
        note="the crystals, and the geometric, interference and axial factors. The others are for "
        "dead time at the singles rates, which is not corrected",
    ),
    used("axial compression", "maximum ring difference", note="the planes of the axial factors"),
    used(
        "scanner quantification factor (Bq*s/ECAT counts)",
        note="it does not give Bq/mL alone, so the unit stays arbitrary without a calibration",
    ),
)


def read_components(header: Header) -> Normalisation:
    scanner, system = RingScanner.named("mMR"), header.text("originating system", "")
    if preset(system) != scanner:
        raise InputError(
            f"is the normalisation of the system {system[:40]!r}, and only the mMR's is read; "
            "expand it to a sinogram of factors with the maker's tools"
        )
    planes = SinogramLayout(
        scanner,
        span=header.integer("axial compression", 11),
        max_ring_difference=header.integer("maximum ring difference", 60),
    )
    rings, period = scanner.rings, scanner.gap_every
    crystals = _component(header, "crystal efficiencies", (rings, scanner.crystals_per_ring))
    return Normalisation(
        scanner,
        crystals=np.roll(crystals, 1, axis=1),  # Siemens's gap ends a block, and ours begins it
        geometric=_component(header, "geometric effects", (2 * rings - 1, scanner.bins)),
        interference=_component(header, "crystal interference", (scanner.bins, period)),
        axial=_by_rings(_component(header, "axial effects", planes.shape[1:2]), planes),
    )


def _component(header: Header, name: str, shape: tuple[int, ...]) -> Floats:
    for number in range(1, header.integer(COUNT_KEY) + 1):
        if squeeze(header.text(f"normalization component [{number}]")) != squeeze(name):
            continue
        if (stated := tuple(header.integers(f"matrix size [{number}]"))[::-1]) != shape:
            raise InputError(
                f"its {name} are {format_shape(stated)}, and the mMR's are {format_shape(shape)}"
            )
        offset = header.integer(f"data offset in bytes [{number}]", least=0)
        return RawData(header).read_unscaled(shape, offset).astype(np.float32)
    raise InputError(f"has no normalization component '{name}'")


def _by_rings(divisors: Floats, layout: SinogramLayout) -> Floats:
    order = [layout.segments.index(each) for each in siemens_segments(layout)]
    sizes = np.take(layout.segment_planes, order)
    stored = np.split(ratio_of(np.ones_like(divisors), divisors), np.cumsum(sizes)[:-1])
    rising = np.concatenate([*(stored[n] for n in np.argsort(order)), np.zeros(1, np.float32)])
    return rising[planes_of_rings(layout)]
