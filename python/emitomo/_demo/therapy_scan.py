"""A simulated Lu-177 scan of a trunk, with two photopeaks and a window on each side of each."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.attenuation import attenuation_from_ct
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._spect.camera import Detector, ParallelHoleCollimator
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.orbit import Orbit
from emitomo._spect.scan import SpectScan, imaged_energy_kev
from emitomo.simulate import Cylinder, Phantom, Sphere

COLLIMATOR = "Siemens ME"
HEADS_DEG = (180.0, 0.0)  # DICOM's angles, which then fall
BED_MINUTES, KVP = 18, 120
# The levels of the side below, the peak and the side above; cps/MBq; and scatter over primaries.
PHOTOPEAKS = (
    ((166.4, 187.2, 228.8, 249.6), 9.5, 0.25),
    ((90.4, 101.7, 124.3, 135.6), 6.1, 0.7),
)
_SCATTER_SIGMA_MM = 25.0
_SIDE_DENSITIES = (1.6, 0.4)  # of the scatter per keV in the peak's window
_FINENESS = 0.618  # of a pixel, so that the voxels line up with no reconstruction's

# The centre towards left, posterior and inferior, the radius, and kBq/mL.
ORGANS = {
    "liver": ((-62, -10, -75), 72, 250),
    "spleen": ((95, 30, -80), 36, 500),
    "right kidney": ((-62, 45, 35), 34, 900),
    "left kidney": ((62, 45, 20), 34, 900),
    "tumour": ((15, -45, 120), 24, 2000),
    "bladder": ((0, -35, 250), 36, 600),
}
_TISSUE_KBQ_PER_ML = 40


@dataclass(frozen=True, kw_only=True)
class Protocol:
    pixels: tuple[int, int]  # rows and columns
    pixel_mm: float
    views: int  # of a bed, with both heads
    beds_mm: tuple[float, ...]  # towards the feet
    ct_grid: Grid

    @property
    def view_seconds(self) -> float:
        return 1800 / self.views

    def radii_mm(self, bed: int) -> Doubles:
        """Of either head. The heads follow the body, and come closer at the hips."""
        angles = np.linspace(0, np.pi, self.views // 2, endpoint=False)
        return (np.hypot(230 * np.sin(angles), 170 * np.cos(angles)) - 15 * bed).round(1)

    def geometry(self, bed: int) -> SpectGeometry:
        orbits = [
            Orbit.circular(
                self.views // 2,
                radius_mm=self.radii_mm(bed),
                start_deg=-start,
                step_deg=360 / self.views,
                axial_offset_mm=self.beds_mm[bed],
            )
            for start in HEADS_DEG
        ]
        detector = Detector(
            shape=self.pixels, pixel_mm=self.pixel_mm, flip_columns=True, intrinsic_fwhm_mm=3.8
        )
        holes = ParallelHoleCollimator.named(COLLIMATOR)
        return SpectGeometry(orbits, holes, detector, axes="LPI", heads=[0, 1])


def _trunk(tissue: float, lung: float, bone: float, organs: bool) -> Phantom:
    shapes: list[Cylinder | Sphere] = [
        Cylinder(radius_mm=radius, length_mm=620, centre_mm=(x, 0, 0), value=tissue)
        for x, radius in ((-55, 100), (55, 100), (-28, 107), (28, 107), (0, 110))
    ]
    for x in (-72, 72):
        shapes.append(Cylinder(radius_mm=55, length_mm=130, centre_mm=(x, 0, -220), value=lung))
    shapes.append(Cylinder(radius_mm=18, length_mm=600, centre_mm=(0, 68, 0), value=bone))
    for centre, radius, kbq in ORGANS.values():
        value = 1000 * kbq if organs else 1.05 * tissue
        shapes.append(Sphere(radius_mm=radius, centre_mm=centre, value=value))
    return Phantom(shapes)


def activity(grid: Grid) -> Image:
    tissue = 1000 * _TISSUE_KBQ_PER_ML
    image = _trunk(tissue, 0.3 * tissue, tissue, organs=True).image(grid, axes="LPI")
    return Image(image.data, grid, unit="Bq/mL")


def ct(grid: Grid) -> Image:
    above_air = _trunk(1000, 300, 1500, organs=False).image(grid, axes="LPI").data
    return Image(np.rint(above_air - 1000), grid, unit="HU", record={"kvp": KVP})


def windows_kev() -> list[tuple[float, float]]:
    """Each photopeak's window, and then its sides."""
    return [each for (a, b, c, d), *_ in PHOTOPEAKS for each in ((b, c), (a, b), (c, d))]


def counts(protocol: Protocol, bed: int, body: Image, threads: int | None) -> Floats:
    """[window, view, row, column]."""
    geometry, random, windows = protocol.geometry(bed), np.random.default_rng(bed), []
    voxel = _FINENESS * protocol.pixel_mm
    truth = activity(Grid.centred([int(mm / voxel) + 2 for mm in (310, 220, 620)], voxel))
    for (a, b, c, d), calibration, scatter_share in PHOTOPEAKS:
        scan = SpectScan(
            np.zeros(geometry.shape),
            geometry,
            view_seconds=protocol.view_seconds,
            isotope="Lu-177",
            window_kev=(b, c),
            calibration_cps_per_mbq=calibration,
        )
        scan = scan.replace(
            mu=attenuation_from_ct(body, energy_kev=imaged_energy_kev(scan) or 0),
            start_seconds=np.asarray(scan.start_seconds) + 60 * BED_MINUTES * bed,
        )
        primary = scan.model(truth.grid, support=truth, threads=threads).mean(truth.data)
        sigma = _SCATTER_SIGMA_MM / protocol.pixel_mm
        scatter = scatter_share * ndimage.gaussian_filter(primary, (0, sigma, sigma))
        below, above = np.multiply(_SIDE_DENSITIES, [b - a, d - c]) / (c - b)
        windows += [primary + scatter, below * scatter, above * scatter]
    return random.poisson(np.maximum(windows, 0)).astype(np.float32)
