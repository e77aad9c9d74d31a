"""PETSIRD files, written with the petsird package alone."""

import importlib.util

import numpy as np

from conftest import lacking

GAMMA_EDGES_KEV = np.arange(600, 1501, 20, dtype="f4")
TIME_EDGES_MM = np.linspace(-15000, 15000, 201, dtype="f4")


def write_petsird(path, scanner, events, *, efficiencies=None, block_ms=500):
    """The crystals are one module of two energy bins, in reverse order. Gammas have another."""
    if not importlib.util.find_spec("petsird"):
        lacking("the 'petsird' extra is not installed")
    import petsird
    from petsird.helpers.create import initialize_scanner_information_dimensions

    def moved(to):
        return petsird.RigidTransformation(matrix=np.column_stack([np.eye(3), to]).astype("f4"))

    def module(places):
        corners = [petsird.Coordinate(c=np.array(c, "f4")) for c in np.ndindex(2, 2, 2)]
        box = petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners))
        boxes = petsird.ReplicatedBoxSolidVolume(object=box, transforms=[*map(moved, places - 3.5)])
        own = petsird.DetectorModule(detecting_elements=boxes)
        return petsird.ReplicatedDetectorModule(object=own, transforms=[moved([3, 3, 3])])

    gammas = events.gamma_kev is not None
    modules = [module(scanner.positions_mm[::-1]), module(np.array([[0, 0, 90.0]]))][: 1 + gammas]
    about = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=modules)
    )
    initialize_scanner_information_dimensions(about, len(modules), False, False)
    edges = [np.array([400, 500, 650], "f4"), GAMMA_EDGES_KEV][: len(modules)]
    about.event_energy_bin_edges = [petsird.BinEdges(edges=each) for each in edges]
    times = petsird.BinEdges(edges=TIME_EDGES_MM if gammas else TIME_EDGES_MM[[0, -1]])
    about.tof_bin_edges = [[times] * (n + 1) for n in range(len(modules))]
    about.prompt_event_policy = petsird.CoincidencePolicy.REJECT_HIGHER_MULTIPLES
    if gammas:
        about.triple_event_policy = petsird.TripleEventPolicy.REJECT_HIGHER_MULTIPLES
    if efficiencies is not None:
        halves = np.repeat(efficiencies[::-1] / 2, 2).astype("f4").tolist()
        about.detection_efficiencies.detection_bin_efficiencies = [halves]

    def block(start, own):
        ends = 2 * (len(scanner) - 1 - np.column_stack([own.crystal_a, own.crystal_b])) + (0, 1)
        bins, third = -np.sort(-ends), own.gamma_kev > 0 if gammas else np.zeros(len(own), bool)
        prompts, delayeds = (
            [petsird.CoincidenceEvent(detection_bins=each) for each in bins[which].tolist()]
            for which in (~own.delayed & ~third, own.delayed)
        )
        triples = [
            petsird.TripleEvent(
                detection_bins=[
                    int(np.digitize(own.gamma_kev[n], GAMMA_EDGES_KEV) - 1),
                    *bins[n].tolist(),
                ],
                tof_indices=[int(np.digitize(149.896 * own.gamma_ns[n], TIME_EDGES_MM) - 1)] * 2,
            )
            for n in np.flatnonzero(third & ~own.delayed)
        ]
        return petsird.TimeBlock.EventTimeBlock(
            petsird.EventTimeBlock(
                time_interval=petsird.TimeInterval(start=start, stop=start + block_ms),
                prompt_events=[[prompts]],
                delayed_events=[[delayeds]],
                triple_events=[[[[]]], [[triples], [[], []]]] if gammas else [],
            )
        )

    numbers = (events.time_s * 1000 // block_ms).astype(int)
    with path.open("wb") as file, petsird.BinaryPETSIRDWriter(file) as writer:
        writer.write_header(petsird.Header(scanner=about))
        writer.write_time_blocks(
            [block(n * block_ms, events[numbers == n]) for n in range(numbers.max() + 1)]
        )
