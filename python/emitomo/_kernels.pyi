import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float32]

KERNELS: tuple[str, ...]
MAX_SPLIT: int
MAX_PIXELS: int
MAX_BATCH: int
MAX_THREADS: int
EXPOSURE: np.dtype[np.void]

def available_kernels() -> list[str]: ...

class PinholeKernel:
    def __init__(
        self, support: NDArray[np.int32], nz: int, responses: _Floats, kernel: str, threads: int
    ) -> None: ...
    def scratch_bytes(self, forward: bool) -> int: ...
    def forward(
        self, exposures: NDArray[np.void], image: _Floats, projections: _Floats
    ) -> None: ...
    def back(
        self,
        exposures: NDArray[np.void],
        projections: _Floats,
        slab: _Floats,
        first_x: int,
        add: bool,
    ) -> None: ...

def em_ratio(
    projected: _Floats,
    counts: _Floats,
    factors: _Floats,
    views: NDArray[np.intp],
    floor: float,
    threads: int,
) -> None: ...
def em_update(image: _Floats, correction: _Floats, sensitivity: _Floats, threads: int) -> None: ...
def sum_arrays(total: _Floats, parts: list[_Floats], threads: int) -> None: ...
