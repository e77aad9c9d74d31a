/* The loops for one path with time of flight. A group's lines are parallel, so at each step they
 * have the same share in each bin, and the shares cost little. */
#include "lor_groups.h"
#include "time_of_flight.h"

/* The time bins that some steps reach, with [bin][step] shares. */
typedef struct {
    int first, end;
    float *shares;
} reached_bins;

/* `from_middle` counts steps towards the second crystal. */
INLINE void find_bins(const emt_sinogram_model *model, vfloat from_middle, float mm,
                      reached_bins *out)
{
    const emt_timing *timing = &model->timing;
    vfloat at = from_middle * (mm * timing->per_mm);
    float a = at[0], b = at[LANES - 1], half = 0.5f * (float)model->time_bins;
    float per_bin = 1 / timing->bin, count = (float)model->time_bins;
    float low = ((a < b ? a : b) - 1.001f) * per_bin + half;
    float high = ((a < b ? b : a) + 1.001f) * per_bin + half + 1;
    out->first = low > 0 ? (int)(low < count ? low : count) : 0;
    out->end = high < count ? (int)(high > 0 ? high : 0) : model->time_bins;
    vfloat below = share_up_to(((float)out->first - half) * timing->bin - at);
    for (int bin = out->first; bin < out->end; bin++) {
        vfloat above = share_up_to(((float)(bin + 1) - half) * timing->bin - at);
        v_store(out->shares + bin * LANES, share_between(below, above));
        below = above;
    }
}

INLINE vfloat steps_from_middle(const emt_path *path, const steps *taken)
{
    return (taken->numbers - path->middle) * (path->pace > 0 ? 1.0f : -1.0f);
}

/* Each group's step, and then room for the shares and for the lines, as [vector][bin][lane]. */
typedef struct {
    float *mm, *shares, *lines;
} timed_scratch;

INLINE timed_scratch prepare(const emt_sinogram_model *model, const emt_path *path, float *scratch)
{
    timed_scratch own = {scratch + untimed_size(model), NULL, NULL};
    own.shares = own.mm + whole_vectors(model->group_count);
    own.lines = own.shares + WIDEST * model->time_bins;
    for (int n = 0; n < model->group_count; n++)
        own.mm[n] = step_mm(path, model->groups + n);
    return own;
}

/* Copy between the sinograms and the lines, with the length of a step. Says whether any counts. */
INLINE int exchange_lines(const emt_sinogram_model *model, const timed_scratch *own, float *bins,
                          int to_lines)
{
    size_t time_step = (size_t)model->planes * model->bins;
    float *lines = own->lines;
    int any = 0;
    for (int n = 0; n < model->group_count; n++) {
        const emt_lor_group *group = model->groups + n;
        ptrdiff_t step = (ptrdiff_t)group->plane_step * model->bins;
        for (int line = 0; line < group->count; line += LANES) {
            int count = group->count - line < LANES ? group->count - line : LANES;
            float *at = bins + (size_t)group->plane * model->bins + line * step, mm = own->mm[n];
            for (int bin = 0; bin < model->time_bins; bin++, at += time_step, lines += LANES)
                for (int lane = 0; lane < count; lane++)
                    if (to_lines)
                        any |= (lines[lane] = mm * at[lane * step]) != 0;
                    else
                        at[lane * step] = mm * lines[lane];
        }
    }
    return any;
}

static void integrate_timed_path(const emt_sinogram_model *model, const emt_path *path,
                                 const packed_slab *image, float *bins, float *scratch)
{
    int width = row_width(model), stride = width + GAP, vector = model->time_bins * LANES;
    timed_scratch own = prepare(model, path, scratch);
    float *sums = own.lines;
    for (int n = 0; n < model->group_count; n++)
        for (int line = 0; line < model->groups[n].count; line += LANES)
            for (int bin = 0; bin < model->time_bins; bin++, sums += LANES)
                v_store(sums, v_set(0));

    for (int first = path->first; first < path->end; first += LANES) {
        steps taken;
        take_steps(model, path, image, first, path->end, &taken);
        blend_columns_of(model, image, &taken, scratch + GAP);
        vfloat from_middle = steps_from_middle(path, &taken);
        sums = own.lines;
        for (int n = 0; n < model->group_count; n++) {
            const emt_lor_group *group = model->groups + n;
            reached_bins reached = {.shares = own.shares};
            find_bins(model, from_middle, own.mm[n], &reached);
            heights at;
            find_heights(model, group, taken.progress, &at);
            for (int line = 0; line < group->count; line += LANES, sums += vector) {
                _Alignas(64) uint32_t offsets[LANES];
                find_rows(model, &at, line, offsets);
                vfloat sampled[LANES];
#pragma GCC unroll 16
                for (int s = 0; s < LANES; s++) {
                    const float *below = scratch + offsets[s];
                    sampled[s] = v_mix(v_load(below), v_load(below + stride), v_set(at.ups[s]));
                }
                for (int bin = reached.first; bin < reached.end; bin++) {
                    const float *in_steps = reached.shares + bin * LANES;
                    vfloat parts[2] = {v_load(sums + bin * LANES), sampled[1] * in_steps[1]};
#pragma GCC unroll 16
                    for (int s = 0; s < LANES; s++)
                        if (s != 1)
                            parts[s % 2] = v_fma(sampled[s], v_set(in_steps[s]), parts[s % 2]);
                    v_store(sums + bin * LANES, parts[0] + parts[1]);
                }
            }
        }
    }
    exchange_lines(model, &own, bins, 0);
}

static void spread_timed_path(const emt_sinogram_model *model, const emt_path *path,
                              const float *bins, const packed_slab *slab, float *scratch)
{
    int first, end, size = (int)values_size(model), vector = model->time_bins * LANES;
    steps_within(path, slab, &first, &end);
    if (first >= end) return;
    timed_scratch own = prepare(model, path, scratch);
    if (!exchange_lines(model, &own, (float *)bins, 1)) return;

    for (; first < end; first += LANES) {
        steps taken;
        take_steps(model, path, slab, first, end, &taken);
        vfloat from_middle = steps_from_middle(path, &taken);
        const float *lines = own.lines;
        float *values = scratch + GAP;
        for (int n = 0; n < model->group_count; values += model->groups[n++].count + GAP) {
            reached_bins reached = {.shares = own.shares};
            find_bins(model, from_middle, own.mm[n], &reached);
            for (int line = 0; line < model->groups[n].count; line += LANES, lines += vector) {
                vfloat sums[LANES];
                for (int s = 0; s < LANES; s++)
                    sums[s] = v_set(0);
                for (int bin = reached.first; bin < reached.end; bin++) {
                    vfloat counts = v_load(lines + bin * LANES);
#pragma GCC unroll 16
                    for (int s = 0; s < LANES; s++)
                        sums[s] = v_fma(counts, v_set(reached.shares[bin * LANES + s]), sums[s]);
                }
#pragma GCC unroll 16
                for (int s = 0; s < LANES; s++)
                    v_store(values + s * size + line, sums[s]);
            }
        }
        gather_into_columns(model, &taken, scratch, size, slab);
    }
}
