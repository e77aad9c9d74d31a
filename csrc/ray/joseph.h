/* Any ray through a volume, by Joseph's method: one bilinear sample in each plane across the axis
 * that the ray follows most closely. The lanes hold consecutive planes. */
#pragma once
#include <math.h>

#include "simd/simd.h"
#include "targets.h"
#include "time_of_flight.h"

/* At plane p of axis `along`, the ray is at offset[n] + p * slope[n] on axis across[n]. Positions
 * come from p itself, so they do not drift, and do not depend on where the ray is cut. */
typedef struct {
    int along, across[2];
    double offset[2], slope[2];
    int first, last; /* the planes to visit */
    int sign;        /* of the way in which p runs, from the ray's start */
    float step_mm;
    int32_t shape[3], stride[3];
    /* Half a time bin, or 0 for none. Plane p is (p - bin_plane) * pace from its centre. */
    float half_bin, bin_plane, pace;
} track;

typedef struct {
    _Alignas(64) uint32_t offsets[LANES]; /* of the first of four voxels */
    vfloat plane;
    vfloat weights[2][2]; /* [axis across][near or far side] */
} samples;

/* Samples are found for so many vectors before any is used, so that no load waits for its address.
 */
enum { STRETCH = 128 / LANES };

/* Keep the planes where the ray is within a voxel of low <= index < end, on one axis. */
INLINE void keep_within(track *on, int axis, int low, int end)
{
    double first = low, last = end - 1;
    if (axis != on->along) {
        int n = axis == on->across[1];
        double per_voxel = 1 / on->slope[n], enter = (low - 1.01 - on->offset[n]) * per_voxel;
        double leave = (end + 0.01 - on->offset[n]) * per_voxel;
        /* A ray without a slope gives infinities, which do the right thing. */
        first = enter < leave ? enter : leave, last = enter < leave ? leave : enter;
    }
    if (!(first <= on->last && last >= on->first)) {
        on->last = on->first - 1;
        return;
    }
    if (first > on->first) on->first = (int)first;
    if (last < on->last) on->last = (int)last;
}

/* Returns 0 if the ray misses the volume, or has no direction. */
INLINE int find_track(const emt_ray_model *model, const ray *line, track *on)
{
    const double *d = line->direction;
    int along = fabs(d[0]) >= fabs(d[1]) ? 0 : 1;
    if (fabs(d[2]) > fabs(d[along])) along = 2;
    if (d[along] == 0) return 0;
    *on = (track){.along = along, .across = {along == 0, along == 2 ? 1 : 2}};
    on->sign = d[along] > 0 ? 1 : -1;
    on->first = 0, on->last = model->shape[along] - 1;
    double start = line->start[along], inverse = 1 / d[along];
    double end = start + line->length * d[along];
    double low = start < end ? start : end, high = start < end ? end : start;
    if (!(low <= on->last && high >= 0)) return 0;
    if (low > 0) on->first = (int)low + ((int)low < low);
    if (high < on->last) on->last = (int)high;
    for (int n = 0; n < 2; n++) {
        on->slope[n] = d[on->across[n]] * inverse;
        on->offset[n] = line->start[on->across[n]] - start * on->slope[n];
        keep_within(on, on->across[n], 0, model->shape[on->across[n]]);
    }
    if (on->first > on->last) return 0;

    double square = 0;
    for (int n = 0; n < 3; n++) {
        const double *row = model->metric[n];
        double mm = row[0] * d[0] + row[1] * d[1] + row[2] * d[2];
        square += mm * mm;
        on->shape[n] = model->shape[n];
    }
    on->step_mm = (float)(sqrt(square) * fabs(inverse));
    on->stride[0] = model->shape[1] * model->shape[2], on->stride[1] = model->shape[2];
    on->stride[2] = 1;
    return 1;
}

/* Keep the planes that reach a time bin. Returns 0 if there are none. */
INLINE int keep_to_bin(track *on, const ray *line, const time_bin *bin)
{
    on->half_bin = 0.5f * bin->timing.bin, on->pace = on->step_mm * bin->timing.per_mm;
    float middle = (float)(line->start[on->along] + 0.5 * line->direction[on->along]);
    float per_step = 1 / on->pace, reach = (1 + on->half_bin) * per_step;
    on->bin_plane = middle + (float)on->sign * bin->centre * per_step;
    float low = on->bin_plane - reach, high = on->bin_plane + reach;
    if (!(low <= (float)on->last && high >= (float)on->first)) return 0;
    if (low > (float)on->first) on->first = (int)low + 1;
    if (high < (float)on->last) on->last = (int)high;
    return on->first <= on->last;
}

/* Values at these planes, times their shares of the track's time bin, if it has one. */
INLINE vfloat in_bin(const track *on, vfloat plane, vfloat values)
{
    if (on->half_bin == 0) return values;
    vfloat at = (plane - on->bin_plane) * on->pace;
    return values * share_between(share_up_to(at - on->half_bin), share_up_to(at + on->half_bin));
}

/* The samples from the `done`th plane on, in voxels with low_x <= i < end_x. Cells are moved inside
 * those bounds, and their weights are tents about the true position, so no lane needs a test. */
INLINE void find_samples(const track *on, int done, int low_x, int end_x, samples *out)
{
    vfloat count = v_set((float)(on->last - on->first + 1)), taken = v_lane_numbers() + (float)done;
    vfloat inside = v_min(taken, count - 1.0f);
    vfloat plane = on->sign > 0 ? inside + (float)on->first : (float)on->last - inside;
    vint offsets = v_to_int(plane) * on->stride[on->along];
    out->plane = plane;
#pragma GCC unroll 2
    for (int n = 0; n < 2; n++) {
        int axis = on->across[n], low = axis ? 0 : low_x, end = axis ? on->shape[axis] : end_x;
        vfloat at = v_fma(plane, v_set((float)on->slope[n]), v_set((float)on->offset[n]));
        vfloat last_cell = v_set((float)(end - low > 1 ? end - 2 : low)), zero = v_set(0);
        vfloat cell = v_whole(v_min(v_max(at, v_set((float)low)), last_cell));
        offsets += v_to_int(cell) * on->stride[axis];
        for (int side = 0; side < 2; side++) {
            vfloat distance = at - (cell + (float)side);
            vfloat tent = v_max(1.0f - v_max(distance, -distance), zero);
            out->weights[n][side] = side && end - low == 1 ? zero : tent;
        }
    }
    for (int side = 0; side < 2; side++)
        out->weights[0][side] = v_where_less(taken, count, out->weights[0][side]);
    __builtin_memcpy(out->offsets, &offsets, sizeof offsets);
}

/* From a cell's first voxel to its neighbour, which is itself where there is no other. */
INLINE ptrdiff_t neighbour(const track *on, int n, int low_x, int end_x)
{
    int axis = on->across[n];
    return (axis ? on->shape[axis] : end_x - low_x) > 1 ? on->stride[axis] : 0;
}

INLINE vfloat interpolate(const track *on, const samples *at, const float *volume)
{
    ptrdiff_t across = neighbour(on, 0, 0, on->shape[0]), up = neighbour(on, 1, 0, on->shape[0]);
    vfloat sum = v_set(0);
    for (int side = 0; side < 2; side++) {
        vfloat near[4], far[4];
        v_read_cells(volume + side * across, at->offsets, near);
        if (up != 1) {
            v_read_cells(volume + side * across + up, at->offsets, far);
            near[1] = far[0];
        }
        vfloat value = v_fma(near[0], at->weights[1][0], near[1] * at->weights[1][1]);
        sum = v_fma(value, at->weights[0][side], sum);
    }
    return sum;
}

/* The transmission from the middle of each step back to the start, past `depth` mean free paths. */
INLINE vfloat transmit(const track *on, const samples *at, const float *mu, float *depth)
{
    vfloat own = interpolate(on, at, mu) * on->step_mm, before = own;
    for (int lane = 0; lane < LANES; lane++) {
        before[lane] = *depth;
        *depth += own[lane];
    }
    return v_exp_minus(v_fma(own, v_set(0.5f), before));
}

INLINE float integrate_track(const emt_ray_model *model, track on, const float *image)
{
    vfloat sums = v_set(0);
    float depth = 0;
    for (int done = 0, count = on.last - on.first + 1; done < count;) {
        samples stretch[STRETCH], *end = stretch;
        for (; end < stretch + STRETCH && done < count; done += LANES)
            find_samples(&on, done, 0, on.shape[0], end++);
        for (const samples *at = stretch; at < end; at++) {
            vfloat values = in_bin(&on, at->plane, interpolate(&on, at, image));
            sums += model->mu ? values * transmit(&on, at, model->mu, &depth) : values;
        }
    }
    return v_sum(sums) * on.step_mm;
}

static float integrate_ray(const emt_ray_model *model, const ray *line, const float *image)
{
    track on;
    return find_track(model, line, &on) ? integrate_track(model, on, image) : 0;
}

INLINE void add_pair(float *to, const float *values)
{
    typedef float pair __attribute__((vector_size(8), aligned(4), may_alias));
    *(pair *)to += *(const pair *)values;
}

/* What some samples add to each of their four voxels. */
typedef struct {
    _Alignas(64) float cells[4][LANES];
    uint32_t offsets[LANES];
    int first, end; /* the lanes that count */
} shares;

INLINE void find_shares(const samples *at, vfloat scale, shares *out)
{
    vfloat near = scale * at->weights[0][0], far = scale * at->weights[0][1];
    vfloat parts[4] = {near * at->weights[1][0], near * at->weights[1][1], far * at->weights[1][0],
                       far * at->weights[1][1]};
    transpose(parts);
    for (int n = 0; n < 4; n++)
        v_store(out->cells[n], parts[n]);
    __builtin_memcpy(out->offsets, at->offsets, sizeof out->offsets);
}

INLINE void add_shares(const shares *own, float *slab, ptrdiff_t origin, ptrdiff_t across,
                       ptrdiff_t up)
{
    if (up == 1 && own->end - own->first == LANES) {
#pragma GCC unroll 16
        for (int lane = 0; lane < LANES; lane++) {
            ptrdiff_t cell = own->offsets[lane];
            add_pair(slab + (cell - origin), own->cells[lane % 4] + lane / 4 * 4);
            add_pair(slab + (cell + (across - origin)), own->cells[lane % 4] + lane / 4 * 4 + 2);
        }
        return;
    }
    for (unsigned lane = own->first; lane < (unsigned)own->end; lane++) {
        float *cell = slab + (own->offsets[lane] - origin);
        const float *values = own->cells[lane % 4] + lane / 4 * 4;
        if (up == 1) {
            add_pair(cell, values), add_pair(cell + across, values + 2);
            continue;
        }
        cell[0] += values[0], cell[up] += values[1];
        cell[across] += values[2], cell[across + up] += values[3];
    }
}

INLINE void spread_track(const emt_ray_model *model, track whole, float value, float *slab,
                         int first_x, int end_x)
{
    track on = whole;
    keep_within(&on, 0, first_x, end_x);
    if (on.first > on.last) return;
    int skipped = on.sign > 0 ? on.first - whole.first : whole.last - on.last;
    int count = on.last - on.first + 1;
    ptrdiff_t across = neighbour(&on, 0, first_x, end_x), up = neighbour(&on, 1, first_x, end_x);
    float depth = 0;
    /* Attenuation needs the ray from its start, even where that is outside the slab. */
    for (int done = model->mu ? -skipped : 0; done < count;) {
        shares stretch[STRETCH], *end = stretch;
        for (; end < stretch + STRETCH && done < count; done += LANES) {
            samples at;
            vfloat scale = v_set(value * on.step_mm);
            if (model->mu) {
                find_samples(&whole, done + skipped, 0, on.shape[0], &at);
                scale *= transmit(&whole, &at, model->mu, &depth);
            }
            if (done + LANES <= 0) continue;
            find_samples(&on, done, first_x, end_x, &at);
            end->first = done < 0 ? -done : 0;
            end->end = count - done < LANES ? count - done : LANES;
            find_shares(&at, in_bin(&on, at.plane, scale), end++);
        }
        for (const shares *own = stretch; own < end; own++)
            add_shares(own, slab, (ptrdiff_t)first_x * on.stride[0], across, up);
    }
}

static void spread_ray(const emt_ray_model *model, const ray *line, float value, float *slab,
                       int first_x, int end_x)
{
    track whole;
    if (find_track(model, line, &whole)) spread_track(model, whole, value, slab, first_x, end_x);
}
