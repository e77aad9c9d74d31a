"""RTK's cone-beam OSEM on the two-orbit data. Prints its seconds, and fails on a wrong image."""

import sys
import time
from pathlib import Path

import itk
import numpy as np
from itk import RTK

RADIUS_MM, FOCAL_MM, PIXEL_MM, VOXEL_MM, SIDE = 85.0, 135.0, 1.6, 0.5, 128


def centred(array: np.ndarray, spacing: list[float]):
    image = itk.image_from_array(np.ascontiguousarray(array, np.float32))
    image.SetSpacing(spacing)
    image.SetOrigin([-mm * (n - 1) / 2 for mm, n in zip(spacing, array.shape[::-1], strict=True)])
    return image


def two_orbits():
    """The pinhole is RTK's source, and the detector is mirrored through it."""
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for tilt in np.radians([0, 45]):
        cos, sin = np.cos(tilt), np.sin(tilt)
        turn = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
        for t in np.radians(3.0 * np.arange(120)):
            outward, across = turn @ [-np.sin(t), np.cos(t), 0], turn @ [np.cos(t), np.sin(t), 0]
            places = (itk.Point[itk.D, 3](mm * outward) for mm in (RADIUS_MM, RADIUS_MM - FOCAL_MM))
            axes = (itk.Vector[itk.D, 3](axis) for axis in (-across, -turn[:, 2]))
            geometry.AddProjection(*places, *axes)
    return geometry


def main(folder: Path) -> None:
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(2)
    counts = np.concatenate([np.fromfile(folder / f"orbit-{n}.s", "<u2") for n in (1, 2)])
    kind = itk.Image[itk.F, 3]
    osem = RTK.OSEMConeBeamReconstructionFilter[kind, kind].New()
    osem.SetInput(0, centred(np.ones((SIDE,) * 3), [VOXEL_MM] * 3))
    osem.SetInput(1, centred(counts.reshape(240, SIDE, SIDE), [PIXEL_MM, PIXEL_MM, 1.0]))
    osem.SetGeometry(two_orbits())
    osem.SetNumberOfIterations(2)
    osem.SetNumberOfProjectionsPerSubset(30)
    started = time.perf_counter()
    osem.Update()
    seconds = time.perf_counter() - started
    image = itk.array_from_image(osem.GetOutput()).ravel()
    correlation = np.corrcoef(image, np.fromfile(folder / "truth.v", "<f4"))[0, 1]
    if not correlation > 0.8:
        sys.exit(f"RTK's image correlates only {correlation:.3f} with the truth")
    print(f"{seconds:.3f} s, correlation {correlation:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) / "two-orbit")
