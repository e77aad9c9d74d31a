/* Lines of voxels that keep one depth and one detector column, as in every untilted orbit.
 * Such a line maps to two columns of pixels by one resampling in one dimension. */
#include "line.h"

typedef struct {
    float *left, *right; /* the two columns of pixels */
    float *values;       /* from the first voxel on */
    float left_weight, right_weight;
    float pitch;      /* 1 / step */
    double row, step; /* the first voxel's row, and rows from one voxel to the next */
    int count;        /* of voxels */
    int last_row;     /* the last voxel lies between this row and the next */
} shadow;

/* Returns 0 if the line misses the canvas, which only an absurd geometry can make it do. */
INLINE int cast_shadow(const canvas *on, line at, double pitch, shadow *out)
{
    double inverse = 1 / at.depth, column = at.column * inverse;
    out->count = at.end - at.first;
    out->values = at.voxels + at.first;
    out->pitch = (float)(at.depth * pitch);
    out->step = on->row.k * inverse;
    out->row = at.row * inverse + at.first * out->step;
    double last_row = out->row + (out->count - 1) * out->step;
    if (!(column >= 0 && column < on->drawn.end_column + 1 && out->row >= 0 && out->step > 0 &&
          last_row < on->drawn.end_row + 1))
        return 0;
    int whole = (int)column;
    float weight = at.share * (float)(inverse * inverse);
    out->right_weight = weight * (float)(column - whole);
    out->left_weight = weight - out->right_weight;
    out->left = on->pixels + (ptrdiff_t)whole * on->pixel_stride;
    out->right = out->left + on->pixel_stride;
    out->last_row = (int)last_row;
    return 1;
}

/* In a loop of their own, the lines' divisions overlap. */
INLINE int cast_shadows(const canvas *restrict on, const line *lines, int count,
                        shadow *restrict out)
{
    int kept = 0;
    for (int n = 0; n < count; n++)
        kept += cast_shadow(on, lines[n], 1 / on->row.k, out + kept);
    return kept;
}

INLINE void add_to_columns(shadow to, ptrdiff_t row, vfloat values)
{
    v_store(to.left + row, v_fma(values, v_set(to.left_weight), v_load(to.left + row)));
    v_store(to.right + row, v_fma(values, v_set(to.right_weight), v_load(to.right + row)));
}

INLINE void read_voxels(shadow of, const float *values, const uint32_t *offsets, vfloat parts[4])
{
#if HAS_NEAR_CELLS
    /* A vector of rows then covers at most three of voxels, which can all be read. */
    int last_base = of.count - 2 * LANES;
    if (of.step > 0.35 && last_base >= 0) {
        int base = (int)offsets[0] < last_base ? (int)offsets[0] : last_base;
        v_read_near_cells(values, offsets, base, parts);
        return;
    }
#endif
    (void)of;
    v_read_cells(values, offsets, parts);
}

/* The lanes hold rows, and each gathers the voxels between its row and the next: at most `taps`.
 * That way nothing is scattered, and the detector is updated in whole, aligned vectors. */
INLINE void splat_rows(shadow to, const float *values, int taps)
{
    _Alignas(64) uint32_t offsets[MAX_CANVAS_ROWS + 4 * LANES];
    _Alignas(64) float counts[MAX_CANVAS_ROWS + 4 * LANES], ups[MAX_CANVAS_ROWS + 4 * LANES];
    int first_row = (int)to.row & -LANES, rows = to.last_row + 2 - first_row;
    vfloat step = v_set((float)to.step), origin = v_set((float)(to.row - first_row));
    vfloat pitch = v_set(to.pitch), count = v_set((float)to.count);
    vfloat first_end = v_fma(1.0f - origin, pitch, v_set(1)), zero = v_set(0);
    vfloat row = v_lane_numbers(), ends = zero;
    for (int n = 0; n < rows; n += LANES, row += (float)LANES) {
        vfloat before = ends;
        ends = v_whole(v_min(v_max(v_fma(row, pitch, first_end), zero), count));
        vfloat starts = v_shift_in(before, ends);
        v_store_offsets(offsets + n, starts, (uint32_t)to.count);
        v_store(counts + n, ends - starts);
        v_store(ups + n, v_max(v_fma(starts, step, origin - row), zero));
    }

    vfloat upper = zero;
    for (int n = 0; n < rows; n += LANES) {
        vfloat before = upper, sum = zero, up = v_load(ups + n), parts[4];
        for (int group = 0; group < taps; group += 4) {
            if (group > 0)
                for (int lane = n; lane < n + LANES; lane++)
                    offsets[lane] += offsets[lane] < (uint32_t)to.count ? 4 : 0;
            read_voxels(to, values, offsets + n, parts);
            for (int tap = group; tap < group + 4 && tap < taps; tap++, up += step) {
                vfloat value = v_where_less(v_set((float)tap), v_load(counts + n), parts[tap % 4]);
                /* Rounding must not make a weight negative. */
                vfloat share = v_min(up, v_set(1));
                sum = tap ? sum + value : value;
                upper = tap ? v_fma(share, value, upper) : share * value;
            }
        }
        add_to_columns(to, first_row + n, (sum - upper) + v_shift_in(before, upper));
    }
}

/* Parallel holes, with voxels as high as the pixels, only shift a line. */
INLINE int is_shift(shadow of) { return __builtin_fabs(of.step - 1) < 1e-7; }

INLINE void splat_shifted(shadow to, const float *values)
{
    int row = (int)to.row;
    vfloat up = v_set((float)(to.row - row)), upper = v_set(0);
    for (int n = 0; n <= to.count; n += LANES) {
        vfloat value = v_load(values + n), before = upper;
        if (n + LANES > to.count) value = v_first(to.count - n, value);
        upper = up * value;
        add_to_columns(to, row + n, (value - upper) + v_shift_in(before, upper));
    }
}

INLINE void splat_shadow(shadow to)
{
    const float *values = to.values;
    if (is_shift(to)) {
        splat_shifted(to, values);
        return;
    }
    /* The limits leave room for rounding. Constant taps let the compiler unroll. */
    if (to.step > 0.501)
        splat_rows(to, values, 2);
    else if (to.step > 0.334)
        splat_rows(to, values, 3);
    else if (to.step > 0.251)
        splat_rows(to, values, 4);
    else
        splat_rows(to, values, to.step * to.count > 1.01 ? (int)(1.01 / to.step) + 1 : to.count);
}

static void splat_upright(const canvas *on, const line *lines, int count)
{
    shadow shadows[TILE_LINES];
    count = cast_shadows(on, lines, count, shadows);
    for (int n = 0; n < count; n++) {
        if (n + AHEAD < count) prefetch(shadows[n + AHEAD].values, 0, shadows[n + AHEAD].count);
        splat_shadow(shadows[n]);
    }
}

INLINE vfloat blend_columns(shadow from, ptrdiff_t row)
{
    return v_fma(v_load(from.left + row), v_set(from.left_weight),
                 v_load(from.right + row) * from.right_weight);
}

INLINE void add_first(float *sums, int count, vfloat values)
{
    if (count < LANES) values = v_first(count, values);
    v_store(sums, v_load(sums) + values);
}

#if HAS_PERMUTE
/* A vector of voxels lies within one vector of rows, so it picks its rows from a register.
 * The position has 32 binary places, so stepping it does not drift. */
INLINE vfloat pick_rows(shadow from, int64_t position, vfloat spread)
{
    vfloat rows = blend_columns(from, position >> 32);
    vfloat at = v_fma(v_set((float)(uint32_t)position), v_set(0x1p-32f), spread);
    vint lanes = v_to_int(at);
    vfloat below = v_permute(rows, lanes), above = v_permute(rows, lanes + 1);
    return v_mix(below, above, at - v_whole(at));
}

INLINE void sample_close_rows(shadow from, float *sums)
{
    int64_t position = (int64_t)(from.row * 0x1p32), stride = (int64_t)(from.step * LANES * 0x1p32);
    vfloat spread = v_lane_numbers() * (float)from.step;
    int n = 0;
    for (; n + LANES <= from.count; n += LANES, position += stride)
        add_first(sums + n, LANES, pick_rows(from, position, spread));
    if (n < from.count) add_first(sums + n, from.count - n, pick_rows(from, position, spread));
}
#endif

INLINE void sample_shifted(shadow from, float *sums)
{
    int row = (int)from.row;
    vfloat up = v_set((float)(from.row - row));
    for (int n = 0; n < from.count; n += LANES) {
        vfloat below = blend_columns(from, row + n), above = blend_columns(from, row + n + 1);
        add_first(sums + n, from.count - n, v_mix(below, above, up));
    }
}

INLINE void sample_any_rows(shadow from, float *sums)
{
    _Alignas(64) float blended[MAX_CANVAS_ROWS + 4 * LANES], ups[TILE_Z + LANES];
    _Alignas(64) uint32_t offsets[TILE_Z + LANES];
    int first_row = (int)from.row, rows = from.last_row + 2 - first_row, n;
    for (n = 0; n < rows; n += LANES)
        v_store(blended + n, blend_columns(from, first_row + n));
    v_store(blended + n, v_set(0));

    vfloat origin = v_set((float)(from.row - first_row)), step = v_set((float)from.step);
    vfloat k = v_lane_numbers();
    for (n = 0; n < from.count; n += LANES, k += (float)LANES) {
        vfloat at = v_fma(k, step, origin), whole = v_whole(at);
        v_store_offsets(offsets + n, whole, (uint32_t)rows - 1);
        v_store(ups + n, at - whole);
    }
    for (n = 0; n < from.count; n += LANES) {
        vfloat parts[4];
        v_read_cells(blended, offsets + n, parts);
        add_first(sums + n, from.count - n, v_mix(parts[0], parts[1], v_load(ups + n)));
    }
}

static void sample_upright(const canvas *on, const line *lines, int count)
{
    shadow shadows[TILE_LINES];
    count = cast_shadows(on, lines, count, shadows);
    for (const shadow *from = shadows; from < shadows + count; from++)
        if (is_shift(*from)) sample_shifted(*from, from->values);
#if HAS_PERMUTE
        else if (from->step < (LANES - 2.01) / (LANES - 1))
            sample_close_rows(*from, from->values);
#endif
        else
            sample_any_rows(*from, from->values);
}
