/* Lines of voxels in any pose. A bilinear read is one load of a cell, and a splat is one add.
 *
 * Finding where voxels land and visiting the cells are separate loops: together, their chain of
 * dependent instructions is too long for the processor to overlap enough turns of it. */
#include "line.h"

typedef struct {
    _Alignas(64) uint32_t offsets[TILE_Z + LANES];
    _Alignas(64) float right[TILE_Z + LANES]; /* position within the cell, 0 to 1 */
    _Alignas(64) float up[TILE_Z + LANES];
    _Alignas(64) float weights[TILE_Z + LANES];
} landings;

/* Each position comes from k itself, so where a line is cut does not change a bit of it. */
INLINE void land(const canvas *on, line at, landings *out)
{
    vfloat column = v_set((float)at.column), column_step = v_set((float)on->column.k);
    vfloat row = v_set((float)at.row), row_step = v_set((float)on->row.k);
    vfloat depth = v_set((float)at.depth), depth_step = v_set((float)on->depth.k);
    vfloat stride = v_set((float)on->cell_stride), last = v_set((float)(at.end - 1));
    vfloat k = v_lane_numbers() + (float)at.first;
    uint32_t last_cell = on->last_cell;
    int count = at.end - at.first;
    vfloat next = v_min(k, last), next_inverse = 1.0f / v_fma(next, depth_step, depth);
    for (int n = 0; n < count; n += LANES) {
        vfloat inside = next, inverse = next_inverse; /* the slow division runs a turn ahead */
        k += (float)LANES;
        next = v_min(k, last), next_inverse = 1.0f / v_fma(next, depth_step, depth);
        vfloat u = v_fma(inside, column_step, column) * inverse, whole_u = v_whole(u);
        vfloat v = v_fma(inside, row_step, row) * inverse, whole_v = v_whole(v);
        v_store_offsets(out->offsets + n, v_fma(whole_u, stride, whole_v * 4.0f), last_cell);
        v_store(out->right + n, u - whole_u);
        v_store(out->up + n, v - whole_v);
        v_store(out->weights + n, at.share * inverse * inverse);
    }
}

INLINE void weigh(const landings *at, int n, vfloat values, vfloat parts[4])
{
    vfloat weighted = values * v_load(at->weights + n), up = v_load(at->up + n);
    vfloat right = weighted * v_load(at->right + n), left = weighted - right;
    parts[0] = left, parts[1] = left * up, parts[2] = right, parts[3] = right * up;
}

INLINE void splat_line(const canvas *on, line at)
{
    landings landed;
    land(on, at, &landed);
    /* Neighbours often share a cell. With a plane each, one add need not wait for the other. */
    float *const planes[2] = {on->cells[at.first % 2], on->cells[1 - at.first % 2]};
    const float *values = at.voxels + at.first;
    int count = at.end - at.first, n = 0;
    vfloat parts[4], next[4];
    weigh(&landed, 0, v_first(count, v_load(values)), parts);
    for (; n + LANES < count; n += LANES) {
        vfloat ahead = v_load(values + n + LANES);
        if (n + 2 * LANES > count) ahead = v_first(count - n - LANES, ahead);
        weigh(&landed, n + LANES, ahead, next);
        v_add_to_cells(planes, landed.offsets + n, parts);
        for (int part = 0; part < 4; part++)
            parts[part] = next[part];
    }
    v_add_to_cells(planes, landed.offsets + n, parts);
}

static void splat_oblique(const canvas *restrict on, const line *lines, int count)
{
    for (int n = 0; n < count; n++) {
        if (n + AHEAD < count)
            prefetch(lines[n + AHEAD].voxels, lines[n + AHEAD].first, lines[n + AHEAD].end);
        splat_line(on, lines[n]);
    }
}

INLINE vfloat sample_vector(const float *cells, const landings *at, int n)
{
    vfloat parts[4], up = v_load(at->up + n);
    v_read_cells(cells, at->offsets + n, parts);
    vfloat left = v_fma(up, parts[1], parts[0]), right = v_fma(up, parts[3], parts[2]);
    return v_mix(left, right, v_load(at->right + n));
}

INLINE void sample_line(const canvas *on, line at)
{
    landings landed;
    land(on, at, &landed);
    const float *cells = on->cells[0];
    float *sums = at.voxels + at.first;
    int count = at.end - at.first, n = 0;
    for (; n + LANES <= count; n += LANES) {
        vfloat values = sample_vector(cells, &landed, n);
        v_store(sums + n, v_fma(v_load(landed.weights + n), values, v_load(sums + n)));
    }
    if (n < count) {
        vfloat values = sample_vector(cells, &landed, n);
        values = v_first(count - n, values);
        v_store(sums + n, v_fma(v_load(landed.weights + n), values, v_load(sums + n)));
    }
}

static void sample_oblique(const canvas *restrict on, const line *lines, int count)
{
    for (int n = 0; n < count; n++)
        sample_line(on, lines[n]);
}
