"""Scatter for a scan: simulate it, fit it to the tails, and reconstruct again."""

from dataclasses import replace

import numpy as np

from emitomo._core.acquisition import mean_background_of
from emitomo._core.arrays import Doubles, Floats, Mask, positive_integer
from emitomo._core.errors import InputError, require_kind, warn, withheld
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._recon.em import osem

from .acquisition import PetAcquisition, attenuator, exposure_of, placement_of, timing_of
from .coarse import coarse_sinograms
from .compton import ANNIHILATION_KEV
from .layout import line_ends, lors_of
from .scan import PetScan, detector_gains_of
from .scanner import crystal_pitch_mm, field_radius_mm, published_energies
from .scatter import ScatterTable, SingleScatter
from .scatter_model import ScatterModel

_CLEAR, _MARGIN_MM = 1 / 1.1, 8  # a tail's line transmits so much, so far from any that does not
_ALONG_MM = 15  # the deviation of the Gaussian over which planes share their tails
_DOUBT_OF_ALL, _DOUBT_OF_A_PLANE = 0.5, 0.2  # how far a factor is thought to stray, before the fit
_DAMPING = np.float32(0.3)
_PLAUSIBLE, _MOST_ERROR = (0.5, 2.5), 0.15


def single_scatter(
    scan: PetAcquisition,
    *,
    rounds: int = 3,
    activity: Image | None = None,
    fit_tails: bool = True,
    threads: int | None = None,
) -> SingleScatter:
    """Estimate the scatter in a PET scan by single-scatter simulation.

    Args:
        scan: Sinograms or list mode. It needs `mu`, and should have all its other terms. It also
            needs `window_kev` and `energy_resolution`, unless it is from an mMR.
        rounds: How many times to make a coarse reconstruction and simulate its scatter.
        activity: An image in the scan's `unit`, to use in place of those reconstructions.
        fit_tails: Whether to add a broader copy of the scatter until it matches the counts beside
            the body. That stands in for multiple scatter, and for activity beyond the rings.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.

    Returns:
        A `SingleScatter`, for the scan's argument `scatter`.

    Example:
        >>> energies = {"window_kev": (400, 650), "energy_resolution": 0.12}
        >>> scan = emitomo.read_pet("sinograms.hs", mu=emitomo.read_image("mu.nii.gz"), **energies)
        >>> scan = scan.replace(scatter=emitomo.single_scatter(scan))
    """
    require_kind(scan, PetAcquisition, "scan")
    rounds = positive_integer(rounds, "rounds")
    if activity is not None:
        require_kind(activity, Image, "activity")
    if scan.mu is None or not scan.mu.data.any():
        raise InputError("a simulation of scatter needs an attenuation map (`mu`)")
    if scan.lower_window is not None:
        raise InputError(
            "the scatter is from a lower window (`lower_window`) or simulated; not both"
        )
    model = ScatterModel(placement_of(scan), scan.mu, *_energies(scan), threads)
    coarse = _Coarse(scan, threads)
    for remaining in reversed(range(rounds if activity is None else 1)):
        source = model.coarse(coarse.image(model.grid) if activity is None else activity)
        table = model.table(source, None if remaining else timing_of(scan))
        coarse.take(table)
        factor, error = 1.0, 0.0
        if fit_tails:
            # A first image holds the scatter too, so only the shape of its simulation is right.
            is_first = activity is None and remaining == rounds - 1
            table, factor, error = coarse.fitted(
                table, None if is_first else model.broadened(table)
            )
    _warn_of_the_fit(factor, error)
    return SingleScatter(coarse.fraction(), factor, table)


def _energies(scan: PetAcquisition) -> tuple[tuple[float, float], float]:
    window, resolution = published_energies(scan.scanner)
    window, resolution = scan.window_kev or window, scan.energy_resolution or resolution
    if window is None or resolution is None:
        lacking = {"`window_kev`": window, "`energy_resolution`": resolution}
        names = " and ".join(name for name, value in lacking.items() if value is None)
        raise InputError(f"a simulation of scatter needs the scanner's {names}")
    if not window[0] < ANNIHILATION_KEV < window[1]:
        raise InputError(
            f"the window from {window[0]:g} to {window[1]:g} keV lacks 511 keV (`window_kev`)"
        )
    return window, resolution


def _warn_of_the_fit(factor: float, error: float) -> None:
    if error > _MOST_ERROR * factor:
        warn(
            "the lines beside the body have too few counts to scale the scatter by, so it may "
            "lack multiple scatter and that from beyond the rings"
        )
    elif not _PLAUSIBLE[0] < factor < _PLAUSIBLE[1]:
        warn(
            f"the lines beside the body have {factor:.2g} times the simulated scatter; check the "
            "randoms, the energy window, and that the attenuation map holds the whole body"
        )


class _Coarse:
    """Sinograms of the scan, and its scatter in them so far."""

    def __init__(self, scan: PetAcquisition, threads: int | None) -> None:
        with withheld():  # the scan's own reconstruction gives the same warnings
            self.scan: PetScan = coarse_sinograms(scan)
        layout, self.threads = self.scan.layout, threads
        self.shift_mm = self.scan.centre_mm[2] - scan.centre_mm[2]
        self.gains = detector_gains_of(self.scan) * np.float32(exposure_of(self.scan))
        others = mean_background_of(self.scan)
        self.others = np.zeros(layout.shape, np.float32) if others is None else others
        self.scatter: Floats = np.zeros(layout.shape, np.float32)
        self.used, self.tails = self.scatter, self._tails()

    def _tails(self) -> Mask:
        from scipy.ndimage import minimum_filter1d

        layout = self.scan.layout
        passed = attenuator(self.scan, layout, self.threads)(
            np.ones(layout.shape, np.float32), np.arange(layout.shape[0])
        )
        margin = max(round(_MARGIN_MM / np.diff(lors_of(layout).offsets_mm).max(initial=1e-3)), 1)
        clear = minimum_filter1d(passed, 2 * min(margin, layout.bins) + 1) > _CLEAR
        # A plane with no body in the map may hold activity all the same.
        return clear & (self.gains > 0) & ~clear.all(axis=(0, 2), keepdims=True)

    def image(self, body: Grid) -> Image:
        # Too much scatter gives too little activity, and so too little scatter. This damps that.
        self.used = self.scatter + _DAMPING * bool(self.used.any()) * (self.used - self.scatter)
        scan = self.scan.replace(
            background=self.others + self.used,
            randoms="none",
            background_frame=None,
            precorrected=False,
            counts=np.maximum(self.scan.counts, 0),
        )
        # Voxels that are finer than the bins would lie between the lines, and stay empty.
        voxel = np.maximum(body.voxel_mm, np.take(crystal_pitch_mm(scan.scanner), [0, 0, 1]) / 2)
        shape = np.ceil(np.multiply(body.shape, body.voxel_mm) / voxel).astype(int).tolist()
        grid = Grid.centred(shape, voxel.tolist(), axes=scan.axes, centre_mm=body.centre_mm)
        x, y, _ = placement_of(scan).local(grid).coordinates(scan.axes)
        support = np.broadcast_to(np.hypot(x, y) < field_radius_mm(scan.scanner), grid.shape)
        with withheld():
            return osem(
                scan, grid=grid, support=support, iterations=4, subsets=6, threads=self.threads
            )

    def take(self, table: ScatterTable) -> None:
        shifted = replace(table, heights_mm=table.heights_mm - self.shift_mm)
        self.scatter = self.gains * shifted.of_sinograms(self.scan.layout)

    def _in_tails(self, counts: Floats) -> Doubles:
        """For each plane."""
        return counts.sum(axis=(0, 2), where=self.tails, dtype=float)

    def fitted(
        self, table: ScatterTable, broader: ScatterTable | None
    ) -> tuple[ScatterTable, float, float]:
        """Raised to the tails at each height, by adding any `broader` scatter, or else scaled.

        Also the mean factor in the tails, and its error.
        """
        counts = self.scan.counts
        net, simulated = self._in_tails(counts - self.others), self._in_tails(self.scatter)
        variance = np.maximum(self._in_tails(np.abs(counts) + self.others), simulated)
        sums = net.sum(), simulated.sum(), variance.sum()
        factor, error = map(float, _likeliest(*sums, 1.0, _DOUBT_OF_ALL))
        factor = max(factor, 0.1)
        planes = line_ends(lors_of(self.scan.layout))[2].mean(axis=0) + self.shift_mm
        middles = (table.heights_mm[:, None] + table.heights_mm) / 2
        near = np.exp(-(((middles[..., None] - planes) / _ALONG_MM) ** 2) / 2)
        local = near @ net, near @ simulated, near**2 @ variance
        factors = _likeliest(*local, factor, _DOUBT_OF_A_PLANE * factor)[0].clip(0.1).astype("f4")
        if broader is None or not simulated.any():
            values = table.values * factors
        else:
            self.take(broader)
            share = np.float32(simulated.sum() / self._in_tails(self.scatter).sum())
            values = table.values * np.minimum(factors, 1)
            values += broader.values * (share * np.maximum(factors - 1, 0))
        self.take(table := replace(table, values=values))
        return table, factor, error

    def fraction(self) -> float:
        net = (self.scan.counts - self.others).sum(dtype=float)
        return float(self.scatter.sum(dtype=float) / net) if net > 0 else 0.0


def _likeliest(
    net: Doubles, simulated: Doubles, variance: Doubles, guess: float, doubt: float
) -> tuple[Doubles, Doubles]:
    """The factor and its error. With few counts it stays near the guess."""
    variance = np.maximum(variance, 1e-30)
    weight = simulated**2 / variance + doubt**-2
    return (net * simulated / variance + guess * doubt**-2) / weight, weight**-0.5
