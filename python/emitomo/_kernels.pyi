from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float32]
_Doubles = NDArray[np.float64]
_Indices = NDArray[np.intp]
_Records = NDArray[np.void]
_Bounds = NDArray[np.int32]

KERNELS: tuple[str, ...]
MAX_THREADS: int
PADDING: int
MAX_PIXELS: int
MAX_BLUR: int
MAX_BATCH: int
MAX_FILTER: int
MAX_TABLE_POINTS: int
MIN_TABLE_RAYS: int
EXPOSURE: np.dtype[np.void]
TABLE_PLAN: np.dtype[np.void]
PATH: np.dtype[np.void]
LOR_GROUP: np.dtype[np.void]
LINE_ALIGNMENT: int
PHASES: int
MAX_SPLAT: int
SHEET_EXPOSURE: np.dtype[np.void]
RESAMPLING: np.dtype[np.void]
SHEET: np.dtype[np.void]
LAYER: np.dtype[np.void]
PATCH: np.dtype[np.void]
SHEET_RAYS: np.dtype[np.void]

def available_kernels() -> list[str]: ...

class VoxelKernel:
    def __init__(
        self,
        support: NDArray[np.int32],
        nz: int,
        responses: _Floats,
        taps: _Floats,
        margin: int,
        kernel: str,
        threads: int,
    ) -> None: ...
    def attenuate(
        self,
        tables: NDArray[np.uint16],
        first: Sequence[int],
        step: Sequence[int],
        lines: Sequence[int],
    ) -> None: ...
    def back_scratch_bytes(self) -> int: ...
    def forward(self, exposures: _Records, image: _Floats, projections: _Floats) -> None: ...
    def back(
        self, exposures: _Records, projections: _Floats, slab: _Floats, first_x: int, add: bool
    ) -> None: ...

class RayKernel:
    def __init__(
        self, shape: Sequence[int], metric: _Doubles, mu: _Floats | None, kernel: str, threads: int
    ) -> None: ...
    def forward(
        self, bundles: _Doubles, spans: NDArray[np.int32], image: _Floats, projections: _Floats
    ) -> None: ...
    def add_back(
        self, bundles: _Doubles, projections: _Floats, slab: _Floats, first_x: int
    ) -> None: ...

class SinogramKernel:
    def __init__(
        self,
        shape: Sequence[int],
        per_ring: int,
        groups: _Records,
        bins: int,
        kernel: str,
        threads: int,
        timing: tuple[int, float, float] | None = None,
    ) -> None: ...
    def forward(self, paths: _Records, image: _Floats, sinograms: _Floats) -> None: ...
    def add_back(
        self, paths: _Records, sinograms: _Floats, slab: _Floats, bounds: _Bounds
    ) -> None: ...

SCATTER_RUN: int
SCATTER_PHASES: int

def single_scatter(
    mu: _Floats,
    activity: _Floats,
    points: _Floats,
    detectors: _Floats,
    angles: _Floats,
    timing: tuple[int, float, _Floats] | None,
    kernel: str,
    threads: int,
) -> _Floats: ...

class EventKernel:
    def __init__(
        self,
        rays: RayKernel,
        crystals: _Doubles,
        pairs: NDArray[np.int32],
        times: NDArray[np.int16] | None = None,
        timing: tuple[int, float, float] | None = None,
    ) -> None: ...
    def forward(
        self, views: _Indices, columns: slice, spans: _Indices, image: _Floats, data: _Floats
    ) -> None: ...
    def add_back(
        self, views: _Indices, columns: slice, data: _Floats, slab: _Floats, bounds: _Bounds
    ) -> None: ...

def add_all_pairs(
    rays: RayKernel,
    crystals: _Doubles,
    which: slice,
    radius_mm: float,
    body: RayKernel | None,
    slab: _Floats,
    bounds: _Bounds,
) -> None: ...
def filter_slab(
    held: _Floats,
    first_held: int,
    shape: Sequence[int],
    taps: list[_Floats],
    slab: _Floats,
    first_x: int,
    kernel: str,
    threads: int,
) -> None: ...
def evaluate_prior(
    image: _Floats,
    derivative: int,
    relative: tuple[float, float] | None,
    weights: _Doubles,
    kappa: _Floats | None,
    links: NDArray[np.int32] | None,
    kernel: str,
    threads: int,
) -> _Floats | _Doubles: ...
def transmissions(
    mu: _Floats,
    mu_shape: Sequence[int],
    metric: _Doubles,
    plans: _Records,
    tables: NDArray[np.uint16],
    kernel: str,
    threads: int,
) -> None: ...
def em_ratio(
    projected: _Floats,
    views: _Indices,
    less: _Floats,
    counts: _Floats,
    factors: _Floats,
    background: _Floats | None,
    efficiencies: _Floats,
    heads: _Indices,
    floor: float,
    threads: int,
) -> None: ...
def em_update(image: _Floats, correction: _Floats, sensitivity: _Floats, threads: int) -> None: ...
def ascend(
    image: _Floats,
    ahead: _Floats,
    likelihood: _Floats,
    offset: _Floats | None,
    prior: _Floats,
    ceiling: _Floats,
    inverse: _Floats,
    *,
    weight: float,
    beta: float,
    length: float,
    momentum: float,
    least_scale: float,
    threads: int,
) -> None: ...
def sum_arrays(total: _Floats, parts: list[_Floats], threads: int) -> None: ...
def median(bordered: _Floats, medians: _Floats, kernel: str, threads: int) -> None: ...

class Lattice:
    is_aligned: bool
    starts: _Indices
    def __init__(self, ranges: _Bounds, length: int, packed: bool) -> None: ...

class Turn:
    def __init__(
        self, image: Lattice, packed: Lattice, matrix: _Doubles | None, kernel: str, threads: int
    ) -> None: ...
    def pack(self, slab: _Floats, packed: _Floats, first: int, end: int) -> None: ...
    def unpack(self, packed: _Floats, slab: _Floats, first: int, end: int, add: bool) -> None: ...

class SheetKernel:
    def __init__(self, lattice: Lattice, plan: Any, kernel: str, threads: int) -> None: ...
    def attenuate(self, windows: _Indices, row_shift: int, line_mu: NDArray[Any]) -> None: ...
    def fill_transmissions(
        self,
        mu: _Floats,
        shape: Sequence[int],
        metric: _Doubles,
        rays: _Records,
        first: int,
        end: int,
    ) -> None: ...
    def sheets(
        self,
        packed: _Floats,
        first: int,
        end: int,
        views: _Indices,
        starts: _Indices,
        buffer: _Floats,
        *,
        back: bool,
        add: bool = False,
    ) -> None: ...
    def views(
        self,
        views: _Indices,
        starts: _Indices,
        buffer: _Floats,
        projections: _Floats,
        *,
        back: bool,
    ) -> None: ...

def largest_clusters(
    values: _Doubles,
    places: _Bounds,
    shape: Sequence[int],
    sign: int,
    threshold: float,
    by_mass: bool,
) -> _Doubles: ...
def enhanced(
    values: _Doubles, places: _Bounds, shape: Sequence[int], sign: int, whole: bool
) -> _Doubles: ...
