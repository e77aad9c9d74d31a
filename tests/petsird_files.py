"""PETSIRD files, written with the petsird package alone."""

import importlib.util

import numpy as np

from conftest import lacking

GAMMA_EDGES_KEV = np.arange(600, 1501, 20, dtype="f4")
TIME_EDGES_MM = np.linspace(-15000, 15000, 201, dtype="f4")


def write_petsird(path, scanner, events, *, efficiencies=None, block_ms=500):
    """The crystals are one module of two energy bins, in reverse order. Gammas have another."""
    petsird = petsird_package()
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


def petsird_package():
    if not importlib.util.find_spec("petsird"):
        lacking("the 'petsird' extra is not installed")
    import petsird

    return petsird


def rigid(shift=(0, 0, 0), degrees=0):
    """A turn about z, and then a shift."""
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    turn = [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]
    return petsird_package().RigidTransformation(matrix=np.column_stack([turn, shift]).astype("f4"))


def modular_scanner(*, flat, energies=(1,), seed=0):
    """Its information, and the place of each type's crystals. Twelve modules of 4 x 3 make a ring.

    Types take the modules in turn. Efficiencies are random, and some pairs are not in coincidence.
    """
    petsird, rng = petsird_package(), np.random.default_rng(seed)
    from petsird.helpers.create import initialize_scanner_information_dimensions

    angles = np.deg2rad(7.5 * (np.arange(4) - 1.5))
    in_module = np.array(
        [
            (80, 80 * np.tan(angle), z) if flat else (80 * np.cos(angle), 80 * np.sin(angle), z)
            for angle in angles
            for z in (-10, 0, 10)
        ]
    )
    corners = [petsird.Coordinate(c=np.array(c, "f4") - 0.5) for c in np.ndindex(2, 2, 2)]
    box = petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners))
    boxes = petsird.ReplicatedBoxSolidVolume(object=box, transforms=[*map(rigid, in_module)])
    types, modules, places = len(energies), [], []
    for kind in range(types):
        turns = [rigid(degrees=30 * n) for n in range(kind, 12, types)]
        own = petsird.DetectorModule(detecting_elements=boxes)
        modules.append(petsird.ReplicatedDetectorModule(object=own, transforms=turns))
        places.append(np.concatenate([in_module @ each.matrix[:, :3].T for each in turns]))
    about = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=modules)
    )
    initialize_scanner_information_dimensions(about, types, False, False)
    about.event_energy_bin_edges = [
        petsird.BinEdges(edges=np.linspace(420, 650, n + 1, dtype="f4")) for n in energies
    ]
    window = petsird.BinEdges(edges=np.array([-500, 500], "f4"))
    about.tof_bin_edges = [[window] * (n + 1) for n in range(types)]

    def group(a, b):
        apart = min((a - b) % 12, (b - a) % 12)
        return -1 if apart < 3 or (a + b) % 5 == 0 else apart % 3

    def groups(high, low):
        return [
            [group(a, b) for b in range(low, a + 1 if high == low else 12, types)]
            for a in range(high, 12, types)
        ]

    def tables(high, low):
        shape = 12 * energies[high], 12 * energies[low]
        return [
            petsird.ModulePairEfficiencies(values=rng.uniform(0.2, 1, shape).tolist(), sgid=n)
            for n in range(3)
        ]

    about.detection_efficiencies = petsird.DetectionEfficiencies(
        calibration_factor=1e-4,
        detection_bin_efficiencies=[
            (rng.uniform(0.4, 1, len(own) * n) / n).tolist()
            for own, n in zip(places, energies, strict=True)
        ],
        module_pair_sgidlut=[[groups(a, b) for b in range(a + 1)] for a in range(types)],
        module_pair_efficiencies_vectors=[
            [tables(a, b) for b in range(a + 1)] for a in range(types)
        ],
    )
    return about, places


def event_block(start_ms, stop_ms, prompts, delayeds=()):
    """`prompts` are [type][type] of rows of two detection bins."""
    petsird = petsird_package()

    def listed(rows):
        return [
            [[petsird.CoincidenceEvent(detection_bins=[*map(int, e)]) for e in own] for own in row]
            for row in rows
        ]

    return petsird.TimeBlock.EventTimeBlock(
        petsird.EventTimeBlock(
            time_interval=petsird.TimeInterval(start=start_ms, stop=stop_ms),
            prompt_events=listed(prompts),
            delayed_events=listed(delayeds),
        )
    )


def write_blocks(path, about, blocks, exam=None):
    petsird = petsird_package()
    with path.open("wb") as file, petsird.BinaryPETSIRDWriter(file) as writer:
        writer.write_header(petsird.Header(scanner=about, exam=exam))
        writer.write_time_blocks(blocks)
    return path
