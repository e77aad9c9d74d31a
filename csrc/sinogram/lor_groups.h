/* The loops for one path. They take LANES steps at a time. */
#pragma once
#include <math.h>

#include "path.h"
#include "simd/simd.h"

/* For each step, the two columns of voxels that the path passes between. */
typedef struct {
    _Alignas(64) uint32_t columns[2][LANES];
    _Alignas(64) float weights[2][LANES];
    vfloat numbers;
    vfloat progress; /* from -1/2 at the first crystal to 1/2 at the second */
} steps;

/* Columns beyond the slab, and steps from `end` on, get a column within it and no weight. */
INLINE void take_steps(const emt_sinogram_model *model, const emt_path *path,
                       const packed_slab *slab, int first, int end, steps *out)
{
    vfloat all = v_lane_numbers() + (float)first, n = v_min(all, v_set((float)(end - 1)));
    vfloat at = v_fma(n, v_set(path->slope), v_set(path->offset)), below = v_floor(at);
    vfloat low = v_set(path->along ? (float)slab->first_x : 0);
    vfloat high = v_set((float)(path->along ? slab->end_x : model->shape[1]) - 1);
    for (int side = 0; side < 2; side++) {
        vfloat wanted = below + (float)side, across = v_min(v_max(wanted, low), high);
        vfloat weight = side ? at - below : 1.0f - (at - below), miss = wanted - across;
        weight = v_where_less(miss * miss, v_set(0.5f), weight);
        v_store(out->weights[side], v_where_less(all, v_set((float)end), weight));
        vfloat i = (path->along ? across : n) - (float)slab->first_x, j = path->along ? n : across;
        v_store_offsets(out->columns[side], v_fma(i, v_set((float)model->shape[1]), j), UINT32_MAX);
    }
    out->numbers = n, out->progress = (n - path->middle) * path->pace;
}

INLINE float step_mm(const emt_path *path, const emt_lor_group *group)
{
    float climb = group->rise * path->climb;
    return path->step_mm * sqrtf(1 + climb * climb);
}

/* Each step gets its rows, and then the first again, moved down a ring: the planes above the last.
 */
INLINE void blend_columns_of(const emt_sinogram_model *model, const packed_slab *image,
                             const steps *taken, float *rows)
{
    int width = row_width(model), per_ring = model->per_ring, stride = width + GAP;
    for (int s = 0; s < LANES; s++, rows += (per_ring + 1) * stride) {
        const float *a = image->values + (size_t)taken->columns[0][s] * per_ring * width;
        const float *b = image->values + (size_t)taken->columns[1][s] * per_ring * width;
        vfloat weight_a = v_set(taken->weights[0][s]), weight_b = v_set(taken->weights[1][s]);
        for (int row = 0; row < per_ring; row++)
            for (int n = 0; n < width; n += LANES, a += LANES, b += LANES) {
                vfloat value = v_fma(v_load(a), weight_a, v_load(b) * weight_b);
                v_store(rows + row * stride + n, value);
                if (row == 0) v_store(rows + per_ring * stride + n - 1, value);
            }
    }
}

/* Where a group's lowest line is at each step, among the blended rows. */
typedef struct {
    _Alignas(64) float ups[LANES];
    vfloat ring, rows;
} heights;

INLINE void find_heights(const emt_sinogram_model *model, const emt_lor_group *group,
                         vfloat progress, heights *out)
{
    float per_ring = (float)model->per_ring, stride = (float)(row_width(model) + GAP);
    vfloat starts = v_fma(v_lane_numbers(), v_set((per_ring + 1) * stride), v_set(GAP));
    vfloat z = v_fma(progress, v_set(group->rise), v_set(group->height)), plane = v_floor(z);
    out->ring = v_floor((plane + 0.5f) * (1 / per_ring));
    out->rows = v_fma(v_fma(out->ring, v_set(-per_ring), plane), v_set(stride), starts);
    v_store(out->ups, z - plane);
}

/* For each step, the samples below the lines from `line` on. */
INLINE void find_rows(const emt_sinogram_model *model, const heights *at, int line,
                      uint32_t *offsets)
{
    int width = row_width(model), stride = width + GAP;
    vfloat place = v_max(at->ring + (float)line, v_set(-LANES - 1));
    v_store_offsets(offsets, at->rows + v_min(place, v_set((float)width)),
                    (uint32_t)(LANES * (model->per_ring + 1) * stride - stride));
}

static void integrate_path(const emt_sinogram_model *model, const emt_path *path,
                           const packed_slab *image, float *bins, float *scratch)
{
    int stride = row_width(model) + GAP, block = (model->per_ring + 1) * stride;
    float *all_sums = scratch + GAP + LANES * block, *sums;
    const emt_lor_group *group, *end = model->groups + model->group_count;
    for (group = model->groups, sums = all_sums; group < end; group++)
        for (int line = 0; line < group->count; line += LANES, sums += LANES)
            v_store(sums, v_set(0));

    for (int first = path->first; first < path->end; first += LANES) {
        steps taken;
        take_steps(model, path, image, first, path->end, &taken);
        blend_columns_of(model, image, &taken, scratch + GAP);
        for (group = model->groups, sums = all_sums; group < end; group++) {
            _Alignas(64) uint32_t offsets[LANES];
            heights at;
            find_heights(model, group, taken.progress, &at);
            for (int line = 0; line < group->count; line += LANES, sums += LANES) {
                find_rows(model, &at, line, offsets);
                vfloat parts[2] = {v_load(sums), v_set(0)};
#pragma GCC unroll 16
                for (int s = 0; s < LANES; s++) {
                    const float *below = scratch + offsets[s];
                    parts[s % 2] += v_mix(v_load(below), v_load(below + stride), v_set(at.ups[s]));
                }
                v_store(sums, parts[0] + parts[1]);
            }
        }
    }

    for (group = model->groups, sums = all_sums; group < end; group++) {
        float mm = step_mm(path, group);
        for (int line = 0; line < group->count; line++)
            bins[(ptrdiff_t)(group->plane + line * group->plane_step) * model->bins] =
                mm * sums[line];
        sums += (group->count + LANES - 1) / LANES * LANES;
    }
}

/* The steps that may touch the slab. */
INLINE void steps_within(const emt_path *path, const packed_slab *slab, int *first, int *end)
{
    float low = (float)slab->first_x, high = (float)slab->end_x;
    if (path->along) {
        float a = (low - 1.01f - path->offset) / path->slope;
        float b = (high + 0.01f - path->offset) / path->slope;
        low = a < b ? a : b, high = (a < b ? b : a) + 1;
    }
    *first = path->first, *end = path->end;
    if (!(low < (float)*end && high > (float)*first)) {
        *end = *first;
        return;
    }
    if (low > (float)*first) *first = (int)low;
    if (high < (float)*end) *end = (int)high;
}

/* For each step, the sum over the groups for one vector of one row. */
INLINE void gather_groups(const emt_sinogram_model *model, const float *values, int step_size,
                          vfloat progress, int row, int first_ring, vfloat sums[LANES])
{
    float per_ring = (float)model->per_ring;
    int start = GAP;
    for (int s = 0; s < LANES; s++)
        sums[s] = v_set(0);
    for (const emt_lor_group *group = model->groups; group < model->groups + model->group_count;
         start += group++->count + GAP) {
        vfloat z = v_fma(progress, v_set(group->rise), v_set(group->height)) - (float)row;
        vfloat ring = v_floor(v_fma(z, v_set(1 / per_ring), v_set(0.5f)));
        vfloat line = (float)first_ring - ring, count = v_set((float)group->count);
        if (model->shape[2] > model->per_ring * LANES) {
            float a = line[0], b = line[LANES - 1];
            if ((a >= count[0] && b >= count[0]) || (a <= -LANES && b <= -LANES)) continue;
        }
        _Alignas(64) uint32_t offsets[LANES];
        _Alignas(64) float weights[LANES];
        vfloat distance = v_fma(ring, v_set(-per_ring), z);
        v_store(weights, v_max(1.0f - v_max(distance, -distance), v_set(0)));
        v_store_offsets(offsets, v_min(v_max(line, v_set(-LANES)), count) + (float)start,
                        (uint32_t)(start + group->count));
#pragma GCC unroll 16
        for (int s = 0; s < LANES; s++)
            sums[s] =
                v_fma(v_load(values + s * step_size + offsets[s]), v_set(weights[s]), sums[s]);
    }
}

/* The values of one step follow those of the last by `step_size`, which is 0 if they are alike. */
INLINE void gather_into_columns(const emt_sinogram_model *model, const steps *taken,
                                const float *values, int step_size, const packed_slab *slab)
{
    int width = row_width(model);
    size_t column_size = (size_t)model->per_ring * width;
    for (int row = 0; row < model->per_ring; row++)
        for (int ring = 0; ring * model->per_ring + row < model->shape[2]; ring += LANES) {
            vfloat sums[LANES];
            gather_groups(model, values, step_size, taken->progress, row, ring, sums);
            float *voxels = slab->values + row * width + ring;
#pragma GCC unroll 16
            for (int s = 0; s < LANES; s++)
                for (int side = 0; side < 2; side++) {
                    float *to = voxels + taken->columns[side][s] * column_size;
                    v_store(to, v_fma(sums[s], v_set(taken->weights[side][s]), v_load(to)));
                }
        }
}

static void spread_path(const emt_sinogram_model *model, const emt_path *path, const float *bins,
                        const packed_slab *slab, float *scratch)
{
    int first, end, any = 0;
    steps_within(path, slab, &first, &end);
    if (first >= end) return;
    float *values = scratch + GAP;
    for (const emt_lor_group *group = model->groups; group < model->groups + model->group_count;
         values += group++->count + GAP) {
        float mm = step_mm(path, group);
        for (int line = 0; line < group->count; line++) {
            ptrdiff_t plane = group->plane + line * group->plane_step;
            any |= (values[line] = mm * bins[plane * model->bins]) != 0;
        }
    }

    for (; any && first < end; first += LANES) {
        steps taken;
        take_steps(model, path, slab, first, end, &taken);
        gather_into_columns(model, &taken, scratch, 0, slab);
    }
}
