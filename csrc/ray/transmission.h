/* A table of transmissions, for the cost of two interpolations an entry: the attenuation is summed
 * once along a bundle of rays, and each entry then looks up its place among the sums. */
#ifndef EMITOMO_RAY_TRANSMISSION_H
#define EMITOMO_RAY_TRANSMISSION_H

#include <math.h>
#include <string.h>

#include "emitomo.h"
#include "simd/simd.h"

/* Beyond the volume, its edge goes on. It is at least 2 a side. */
INLINE vfloat trilinear(const emt_volume *volume, const vfloat place[3])
{
    vfloat whole[3], part[3];
    for (int axis = 0; axis < 3; axis++) {
        vfloat inside = v_min(v_max(place[axis], v_set(0)), v_set((float)volume->shape[axis] - 1));
        whole[axis] = v_min(v_whole(inside), v_set((float)volume->shape[axis] - 2));
        part[axis] = inside - whole[axis];
    }
    ptrdiff_t stride_y = volume->shape[2], stride_x = stride_y * volume->shape[1];
    _Alignas(64) uint32_t offsets[LANES];
    vfloat offset =
        v_fma(whole[0], v_set((float)stride_x), v_fma(whole[1], v_set((float)stride_y), whole[2]));
    v_store_offsets(offsets, offset, UINT32_MAX);
    vfloat along[4];
    for (int n = 0; n < 4; n++) {
        vfloat cell[4];
        v_read_cells(volume->values + n / 2 * stride_x + n % 2 * stride_y, offsets, cell);
        along[n] = v_mix(cell[0], cell[1], part[2]);
    }
    return v_mix(v_mix(along[0], along[1], part[1]), v_mix(along[2], along[3], part[1]), part[0]);
}

/* The steps first <= step < end, outside which none of these rays is in the volume. */
INLINE void steps_inside(const emt_volume *volume, const vfloat start[3], const vfloat direction[3],
                         int steps, int *first, int *end)
{
    vfloat enter = v_set(0), leave = v_set((float)steps);
    for (int n = 0; n < 3; n++) {
        vfloat low = -start[n] / direction[n];
        vfloat high = ((float)volume->shape[n] - 1 - start[n]) / direction[n];
        enter = v_max(v_min(low, high), enter), leave = v_min(v_max(low, high), leave);
    }
    *first = steps, *end = 0;
    for (int lane = 0; lane < LANES; lane++)
        if (enter[lane] < leave[lane]) {
            if ((int)enter[lane] < *first) *first = (int)enter[lane];
            if ((int)leave[lane] >= *end) *end = (int)leave[lane] + 1;
        }
}

INLINE vfloat step_length(const double metric[3][3], const vfloat direction[3])
{
    vfloat square = v_set(0);
    for (int n = 0; n < 3; n++) {
        vfloat mm = direction[0] * (float)metric[n][0] + direction[1] * (float)metric[n][1] +
                    direction[2] * (float)metric[n][2];
        square += mm * mm;
    }
    for (int lane = 0; lane < LANES; lane++)
        square[lane] = sqrtf(square[lane]);
    return square;
}

/* sums[a][step][b] gets the attenuation of ray (a, b) after so many steps. */
INLINE void sum_along_rays(const emt_volume *mu, const double metric[3][3],
                           const emt_table_plan *plan, float *sums)
{
    const emt_bundle *rays = &plan->rays;
    int count = plan->count[1];
    for (int a = 0; a < plan->count[0]; a++)
        /* The last vector overlaps the one before, as its rays go on into the next row. */
        for (int next = 0; next < count; next += LANES) {
            int first = next + LANES <= count ? next : count - LANES;
            vfloat b = v_lane_numbers() + (float)first, start[3], direction[3];
            for (int n = 0; n < 3; n++) {
                start[n] = b * (float)rays->start[2][n] +
                           (float)(rays->start[0][n] + a * rays->start[1][n]);
                direction[n] = b * (float)rays->direction[2][n] +
                               (float)(rays->direction[0][n] + a * rays->direction[1][n]);
            }
            vfloat length = step_length(metric, direction), sum = v_set(0);
            float *out = sums + (ptrdiff_t)a * (plan->steps + 1) * count + first;
            v_store(out, sum);
            int enter, leave;
            steps_inside(mu, start, direction, plan->steps, &enter, &leave);
            for (int step = 0; step < plan->steps; step++) {
                if (step >= enter && step < leave) {
                    vfloat middle = v_set((float)step + 0.5f), place[3];
                    for (int n = 0; n < 3; n++)
                        place[n] = v_fma(middle, direction[n], start[n]);
                    sum = v_fma(trilinear(mu, place), length, sum);
                }
                v_store(out += count, sum);
            }
        }
}

INLINE vfloat form_along_line(const double form[4], int m, int n, vfloat k)
{
    return v_fma(k, v_set((float)form[2]), v_set((float)(form[0] * m + form[1] * n + form[3])));
}

static inline void fill_transmission_table(const emt_volume *mu, const double metric[3][3],
                                           const emt_table_plan *plan, float *sums, uint16_t *table,
                                           const int32_t shape[3])
{
    sum_along_rays(mu, metric, plan, sums);
    emt_volume summed = {sums, {plan->count[0], plan->steps + 1, plan->count[1]}};
    for (int m = 0; m < shape[0]; m++)
        for (int n = 0; n < shape[1]; n++, table += shape[2])
            for (int first = 0; first < shape[2]; first += LANES) {
                vfloat k = v_lane_numbers() + (float)first;
                vfloat inverse = 1.0f / form_along_line(plan->w, m, n, k);
                vfloat place[3] = {form_along_line(plan->a, m, n, k) * inverse,
                                   form_along_line(plan->strides, m, n, k),
                                   form_along_line(plan->b, m, n, k) * inverse};
                vfloat share = v_exp_minus(trilinear(&summed, place));
                vint rounded = v_to_int(v_fma(share, v_set(UINT16_MAX), v_set(0.5f)));
                vshort values = __builtin_convertvector(rounded, vshort);
                if (first + LANES <= shape[2])
                    memcpy(table + first, &values, sizeof values);
                else
                    memcpy(table + first, &values, sizeof *table * (shape[2] - first));
            }
}

#endif
