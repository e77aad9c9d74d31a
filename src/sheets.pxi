cdef extern from "sheet/model.h" nogil:
    enum:
        EMT_LINE_ALIGNMENT
        EMT_PHASE_BITS
        EMT_MAX_SPLAT

    ctypedef struct emt_run:
        pass
    ctypedef struct emt_overlap:
        pass
    ctypedef struct emt_sheet_exposure:
        pass
    ctypedef struct emt_resampling:
        pass
    ctypedef struct emt_sheet:
        pass
    ctypedef struct emt_layer:
        pass
    ctypedef struct emt_patch:
        pass
    ctypedef struct emt_sheet_rays:
        pass

    ctypedef struct emt_lattice:
        const emt_run *runs
        int32_t lines, length, packed

    ctypedef struct emt_turn:
        emt_lattice source
        emt_lattice to
        int64_t source_origin, to_origin
        const emt_overlap *overlaps
        int32_t count, first_plane, end_plane, add

    ctypedef struct emt_sheet_model:
        emt_lattice lattice
        const int32_t *spans
        const int32_t *bounds
        int32_t blocks, rows, columns, margin
        const int32_t *view_exposures
        const emt_sheet_exposure *exposures
        const emt_sheet *sheets
        const emt_layer *layers
        const emt_patch *patches
        const emt_resampling *resamplings
        const float *resampling_taps
        const float *splats
        const float *blur_taps
        const float *responses
        const uint16_t *transmissions
        int32_t row_shift
        const float *line_mu
        int32_t most_sheets, most_lines, most_taps
        emt_kernel kernel
        int threads

    ctypedef struct emt_patches:
        const int64_t *views
        const int64_t *starts
        int count
        float *buffer

    int emt_lay_out_runs(const emt_lattice *, int, const int32_t *, emt_run *, int64_t *)
    size_t emt_turn_scratch(const emt_turn *)
    void emt_turn_planes(const emt_turn *, const float *, float *, float *, emt_kernel, int)
    int emt_overlaps(const double (*)[3], const int32_t *, const int32_t *, int, emt_overlap *,
                     int32_t *)
    void emt_overlaps_of_cells(const emt_overlap *, Py_ssize_t, int, int32_t *, emt_overlap *, int)
    void emt_resampling_taps(const emt_resampling *, int, int, int, float *, int)
    void emt_sheet_transmissions(const emt_sheet_model *, const emt_volume *, const double (*)[3],
                                 const emt_sheet_rays *, int, int, uint16_t *)
    size_t emt_sheet_scratch(const emt_sheet_model *)
    void emt_sheets_forward(const emt_sheet_model *, const float *, int, int, const emt_patches *,
                            float *)
    void emt_sheets_back(const emt_sheet_model *, float *, int, int, const emt_patches *, int,
                         float *)
    void emt_sheet_views(const emt_sheet_model *, const emt_patches *, float *, int, float *)


def _record(**fields):
    return np.dtype(list(fields.items()), align=True)


LINE_ALIGNMENT, PHASES, MAX_SPLAT = EMT_LINE_ALIGNMENT, 1 << EMT_PHASE_BITS, EMT_MAX_SPLAT
_RUN = _record(offset="i8", first="i4", end="i4")
SHEET_EXPOSURE = _record(column="3f4", depth="3f4", sheet="3f4", near_depth="f4", thickness_mm="f4",
                         first_sheet="i4", sheets="i4", layers="2i4")
RESAMPLING = _record(row="f4", step="f4", width="f4", third="f4", taps="2i4", start="2i8")
SHEET = _record(resampling="i4", splat="i4", splat_taps="i4", table_column="i4",
                table_columns="i4", table="i8")
LAYER = _record(sheets="2i4", columns="2i4", rows="2i4", response="i4", blur_radius="i4",
                blur_taps="i8")
PATCH = _record(column="i4", columns="i4", row="i4", rows="i4", offset="i8")
SHEET_RAYS = _record(rays="(2,3,3)f8", first_step="i4", steps_per_sheet="i4")


cdef void *address(array) except? NULL:
    return <void *><size_t>array.ctypes.data


cdef aligned(count):
    return -(-count // EMT_LINE_ALIGNMENT) * EMT_LINE_ALIGNMENT


cdef bint within(values, low, high) except -1:
    return bool(np.all((values >= low) & (values <= high)))


cdef class Lattice:
    """Lines of voxels. `ranges` is [plane, line, first or end]."""

    cdef emt_lattice lattice
    cdef readonly object runs, starts
    cdef readonly bint is_aligned  # every run is whole vectors, with any zeros that are packed

    def __cinit__(self, ranges, int length, bint packed):
        require(ranges.ndim == 3 and ranges.size > 0 and length > 0, "a lattice must not be empty")
        cdef const int32_t[:, :, ::1] given = np.ascontiguousarray(ranges, np.int32)
        require(given.shape[2] == 2 and length < 2**16 * EMT_LINE_ALIGNMENT // 2,
                "the lines are too long")
        self.runs = np.empty(ranges.shape[:2], _RUN)
        self.starts = np.empty(len(ranges) + 1, np.int64)  # of each plane, and after the last
        self.lattice = emt_lattice(<emt_run *>address(self.runs), given.shape[1], length, packed)
        self.is_aligned = emt_lay_out_runs(&self.lattice, given.shape[0], &given[0, 0, 0],
                                           <emt_run *>address(self.runs),
                                           <int64_t *>address(self.starts))

    cdef require_planes(self, Py_ssize_t floats, int first, int end):
        require(0 <= first < end < len(self.starts)
                and floats >= self.starts[end] - self.starts[first],
                "an array does not hold these planes")


cdef class Turn:
    """Between an image and its packed lines. `matrix` takes (j, k, 1) to (line, point), if any."""

    cdef Lattice image, packed
    cdef list overlaps
    cdef Scratch scratch
    cdef emt_kernel kernel
    cdef int threads

    def __cinit__(self, Lattice image not None, Lattice packed not None, matrix, str kernel,
                  int threads):
        cdef int32_t[2] voxels = [image.lattice.lines, image.lattice.length]
        cdef int32_t[2] cells = [packed.lattice.lines, packed.lattice.length]
        self.image, self.packed, self.scratch = image, packed, Scratch()
        self.kernel, self.threads = checked_kernel(kernel), checked_threads(threads)
        require(len(image.runs) == len(packed.runs), "the lattices differ in their planes")
        if matrix is None:
            require(all([np.array_equal(image.runs[n], packed.runs[n]) for n in ("first", "end")]),
                    "the lattices differ in their runs")
            return
        matrix = np.ascontiguousarray(matrix, float).reshape(2, 3)
        room = int(np.prod(np.ceil(np.abs(matrix[:, :2]).sum(axis=1)) + 1))
        of_voxels = np.zeros((voxels[0] * aligned(voxels[1]), room), np.int64)  # as emt_overlap
        counts = np.zeros(cells[0] * aligned(cells[1]), np.int32)
        require(max(len(of_voxels), len(counts)) < 2**31, "a plane is too large")
        most = emt_overlaps(<double (*)[3]>address(matrix), voxels, cells, room,
                            <emt_overlap *>address(of_voxels), <int32_t *>address(counts))
        require(most > 0, "the lattices are too unlike")
        of_voxels = of_voxels[:, :most].copy()
        of_cells = np.zeros((len(counts), max(counts.max(), 1)), np.int64)
        emt_overlaps_of_cells(<emt_overlap *>address(of_voxels), len(of_voxels), most,
                              <int32_t *>address(counts), <emt_overlap *>address(of_cells),
                              of_cells.shape[1])
        self.overlaps = [of_voxels, of_cells]

    def pack(self, const float[::1] slab not None, float[::1] packed not None, int first, int end):
        self.move(self.image, self.packed, 1, slab, packed, first, end, False)

    def unpack(self, const float[::1] packed not None, float[::1] slab not None, int first, int end,
               bint add):
        self.move(self.packed, self.image, 0, packed, slab, first, end, add)

    cdef move(self, Lattice source, Lattice to, int table, const float[::1] values, float[::1] out,
              int first, int end, bint add):
        source.require_planes(values.shape[0], first, end)
        to.require_planes(out.shape[0], first, end)
        cdef emt_turn turn = emt_turn(source.lattice, to.lattice, source.starts[first],
                                      to.starts[first], NULL, 0, first, end, add)
        if self.overlaps:
            turn.overlaps = <emt_overlap *>address(self.overlaps[table])
            turn.count = self.overlaps[table].shape[1]
        cdef float[::1] scratch = self.scratch.borrow(self.threads * emt_turn_scratch(&turn))
        with nogil:
            emt_turn_planes(&turn, &values[0], &out[0], &scratch[0], self.kernel, self.threads)
        self.scratch.give_back(scratch)


cdef class SheetKernel:
    """`plan` has the arrays of emt_sheet_model as attributes, but for the resamplings' taps."""

    cdef emt_sheet_model model
    cdef Lattice lattice
    cdef dict arrays
    cdef object sizes
    cdef Scratch scratch

    def __cinit__(self, Lattice lattice not None, plan, str kernel, int threads):
        kinds = dict(bounds="i4", view_exposures="i4", exposures=SHEET_EXPOSURE, sheets=SHEET,
                     layers=LAYER, patches=PATCH, resamplings=RESAMPLING, splats="f4",
                     blur_taps="f4", responses="f4")
        own = self.arrays = {n: np.array(getattr(plan, n), kinds[n], order="C") for n in kinds}
        self.lattice, self.scratch, self.sizes = lattice, Scratch(), np.array(plan.sizes)
        cdef emt_sheet_model *model = &self.model
        model.lattice, model.blocks, model.margin = lattice.lattice, len(plan.bounds) - 1, plan.margin
        model.rows, model.columns = own["responses"].shape[1:]
        model.kernel, model.threads = checked_kernel(kernel), checked_threads(threads)
        require(lattice.is_aligned, "the lines must be packed")
        self.check_plan()

        used = lattice.runs["end"] > 0
        ends = (used.shape[1] - used[:, ::-1].argmax(axis=1)) * used.any(axis=1)
        own["spans"] = np.column_stack([used.argmax(axis=1), ends]).astype(np.int32)
        model.most_lines = np.diff(own["bounds"]).max() * lattice.lattice.lines
        model.most_sheets = own["exposures"]["sheets"].max()
        model.spans, model.bounds = <int32_t *>address(own["spans"]), <int32_t *>address(own["bounds"])
        model.view_exposures = <int32_t *>address(own["view_exposures"])
        model.exposures = <emt_sheet_exposure *>address(own["exposures"])
        model.sheets = <emt_sheet *>address(own["sheets"])
        model.layers = <emt_layer *>address(own["layers"])
        model.patches = <emt_patch *>address(own["patches"])
        model.splats, model.blur_taps = <float *>address(own["splats"]), <float *>address(own["blur_taps"])
        model.responses = <float *>address(own["responses"])
        self.fill_resamplings(own["resamplings"])

    cdef fill_resamplings(self, ways):
        cdef int rows = self.model.rows + 4 * self.model.margin
        cdef int length = aligned(self.model.lattice.length)
        reach = 1 + ways["width"].astype(float) + ways["third"]
        taps = np.ceil(np.column_stack([reach / np.abs(ways["step"]), reach]) - 1e-4)
        require(within(taps, 1, 1e5) and np.isfinite(ways["row"]).all() and (ways["width"] > 0).all()
                and (ways["third"] >= 0).all(),
                "a resampling is impossible")
        sizes = (taps.astype(np.int64) + 1) * [rows, length]
        ways["taps"], ways["start"] = taps, sizes.cumsum().reshape(-1, 2) - sizes
        table = self.arrays["resampling_taps"] = np.empty(sizes.sum(), np.float32)
        self.model.resamplings = <emt_resampling *>address(ways)
        self.model.resampling_taps, self.model.most_taps = <float *>address(table), taps.max()
        emt_resampling_taps(self.model.resamplings, len(ways), rows, length,
                            <float *>address(table), self.model.threads)

    cdef check_plan(self):
        own, border = self.arrays, 2 * self.model.margin
        exposures, sheets, layers, patches, views, bounds = [
            own[n] for n in ("exposures", "sheets", "layers", "patches", "view_exposures", "bounds")]
        rows, columns = self.model.rows + 2 * border, self.model.columns + 2 * border
        require(0 <= self.model.margin <= EMT_MAX_BLUR
                and 0 < min(self.model.rows, self.model.columns)
                and max(self.model.rows, self.model.columns) <= EMT_MAX_PIXELS,
                "the detector or its margin is too large")
        require(bounds[0] == 0 and bounds.max() == len(self.lattice.runs) and (np.diff(bounds) > 0).all(),
                "the blocks do not divide the planes")
        counts = np.diff(exposures["layers"])[:, 0]
        require(views[0] == 0 and views.max() == len(exposures) and (np.diff(views) >= 0).all()
                and (counts >= 0).all() and counts.sum() == len(layers)
                and np.array_equal(exposures["layers"][:, 1], counts.cumsum()),
                "the views do not divide the exposures, or those the layers")
        require(within(exposures["sheets"], 1, len(sheets) - exposures["first_sheet"])
                and (exposures["first_sheet"] >= 0).all() and (exposures["near_depth"] > 0).all()
                and all([np.isfinite(exposures[n]).all() for n in ("column", "depth", "sheet")])
                and within(layers["sheets"], 0, exposures["sheets"].repeat(counts)[:, None]),
                "an exposure's sheets are not there")
        require(within(sheets["resampling"], 0, len(own["resamplings"]) - 1)
                and within(sheets["splat_taps"], 2, EMT_MAX_SPLAT)
                and within(sheets["splat"], 0, len(own["splats"]) - PHASES * sheets["splat_taps"]),
                "a sheet's weights are not there")
        taps = 2 * (rows + columns) * (2 * layers["blur_radius"] + 1) + EMT_PADDING
        require(within(layers["response"], 0, len(own["responses"]) - 1)
                and within(layers["blur_radius"], 0, self.model.margin)
                and within(layers["blur_taps"] - (len(own["blur_taps"]) - taps) * (taps > 0),
                           -len(own["blur_taps"]), np.where(layers["blur_radius"], 0, np.inf))
                and (layers["blur_taps"] >= 0).all()
                and all([within(layers[n], border, side - border) and (np.diff(layers[n]) >= 0).all()
                         for n, side in (("rows", rows), ("columns", columns))]),
                "a layer's window, response or blur is not there")
        owners = np.arange(len(views) - 1).repeat(np.diff(views)).repeat(counts)
        require(patches.shape == (len(layers), self.model.blocks)
                and self.sizes.shape == (len(views) - 1, self.model.blocks)
                and within(patches["row"], 0, rows) and within(patches["rows"], 0, rows - patches["row"])
                and within(patches["column"], -EMT_MAX_SPLAT, columns + EMT_MAX_SPLAT)
                and within(patches["columns"], 0, columns + EMT_MAX_SPLAT - patches["column"])
                and within(patches["offset"], 0, self.sizes[owners] - patches["rows"] * patches["columns"]),
                "a patch is not on the detector, or not within its view's")

    def attenuate(self, windows, int row_shift, line_mu):
        """Make room for the transmissions. `windows` has each sheet's first and end column."""
        sheets, columns = self.arrays["sheets"], self.model.columns + 4 * self.model.margin
        require(0 <= row_shift < 16 and within(windows, -EMT_MAX_SPLAT, columns + EMT_MAX_SPLAT)
                and line_mu.shape == self.lattice.runs.shape, "the transmissions do not fit")
        widths = np.maximum(np.diff(windows)[:, 0], 0).astype(np.int64)
        sizes = widths * (((self.model.rows + 4 * self.model.margin) >> row_shift) + 2)
        tables = self.arrays["transmissions"] = np.zeros(sizes.sum() + EMT_PADDING, np.uint16)
        mu = self.arrays["line_mu"] = np.append(line_mu, np.zeros(EMT_PADDING)).astype(np.float32)
        sheets["table_column"], sheets["table_columns"] = windows[:, 0], widths
        sheets["table"] = sizes.cumsum() - sizes
        self.model.transmissions, self.model.row_shift = <uint16_t *>address(tables), row_shift
        self.model.line_mu = <float *>address(mu)

    def fill_transmissions(self, const float[::1] mu, shape, metric, rays, int first, int end):
        """`mu` is flat and padded, with a border of zeros."""
        cdef emt_volume volume = checked_volume(mu, shape, 2)
        metric, rays = np.ascontiguousarray(metric, float), np.ascontiguousarray(rays, SHEET_RAYS)
        require(self.model.transmissions != NULL and mu.shape[0] <= 2**24 + EMT_PADDING
                and metric.shape == (3, 3) and np.isfinite(rays["rays"]).all()
                and 0 <= first <= end <= len(rays) == len(self.arrays["exposures"]),
                "the rays or the attenuation map do not fit")
        cdef double (*steps)[3]
        steps = <double (*)[3]>address(metric)
        cdef const emt_sheet_rays *each = <emt_sheet_rays *>address(rays)
        with nogil:
            emt_sheet_transmissions(&self.model, &volume, steps, each, first, end,
                                    <uint16_t *>self.model.transmissions)

    cdef emt_patches checked_patches(self, const int64_t[::1] views, const int64_t[:, ::1] starts,
                                     float[::1] buffer, int first_block, int end_block) except *:
        """The patches of those blocks must be there, and the others may be."""
        cdef const int64_t[:, ::1] sizes = self.sizes
        cdef Py_ssize_t n, block
        require(starts.shape[0] == views.shape[0] and starts.shape[1] == self.model.blocks,
                "each view needs a start for each block")
        for n in range(views.shape[0]):
            require(0 <= views[n] < sizes.shape[0], "a view is not there")
            for block in range(self.model.blocks):
                if starts[n, block] >= 0 or first_block <= block < end_block:
                    require(0 <= starts[n, block] <= buffer.shape[0] - EMT_PADDING - sizes[views[n], block],
                            "a patch is not within the buffer")
        return emt_patches(&views[0], &starts[0, 0], views.shape[0], &buffer[0])

    def sheets(self, const float[::1] packed not None, int first, int end,
               const int64_t[::1] views not None, const int64_t[:, ::1] starts not None,
               float[::1] buffer not None, *, bint back, bint add=False):
        """From the planes `first` to `end` to their patches; or back, if they are writable."""
        self.lattice.require_planes(packed.shape[0], first, end)
        bounds = self.arrays["bounds"]
        require(back or first in bounds and end in bounds, "only whole blocks are projected")
        cdef emt_patches patches = self.checked_patches(
            views, starts, buffer, bounds.searchsorted(first, "right") - 1, bounds.searchsorted(end))
        cdef float[::1] scratch = self.scratch.borrow(self.model.threads * emt_sheet_scratch(&self.model))
        with nogil:
            if back:
                emt_sheets_back(&self.model, <float *>&packed[0], first, end, &patches, add,
                                &scratch[0])
            else:
                emt_sheets_forward(&self.model, &packed[0], first, end, &patches, &scratch[0])
        self.scratch.give_back(scratch)

    def views(self, const int64_t[::1] views not None, const int64_t[:, ::1] starts not None,
              float[::1] buffer not None, const float[:, :, ::1] projections not None, *, bint back):
        """From the patches to the projections, which must then be writable; or back."""
        cdef emt_patches patches = self.checked_patches(views, starts, buffer, 0, 0)
        require(projections.shape[0] == views.shape[0] and projections.shape[1] == self.model.rows
                and projections.shape[2] == self.model.columns,
                "the projections do not have the detector's shape")
        cdef float[::1] scratch = self.scratch.borrow(self.model.threads * emt_sheet_scratch(&self.model))
        with nogil:
            emt_sheet_views(&self.model, &patches, <float *>&projections[0, 0, 0], back, &scratch[0])
        self.scratch.give_back(scratch)
