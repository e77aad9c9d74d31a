/* Moves planes from one lattice to another. All planes turn alike, so the lanes hold planes. */
#include <string.h>

#include "simd/simd.h"
#include "tile.h"

/* Into a line that has zeros around the run, from `first` to `end`. */
INLINE void read_run(const emt_turn *turn, const float *from, emt_run run, float *line, int first,
                     int end)
{
    if (run.end <= run.first) run.first = run.end = first;
    memset(line + first, 0, (size_t)(run.first - first) * sizeof(float));
    if (run.first < run.end)
        memcpy(line + run.first, from + (run.offset + run.first - turn->from_origin),
               (size_t)(run.end - run.first) * sizeof(float));
    memset(line + run.end, 0, (size_t)(end - run.end) * sizeof(float));
}

/* `values` are those of the run. */
INLINE void write_run(const emt_turn *turn, const float *restrict values, emt_run run, float *to)
{
    if (run.end <= run.first) run.first = run.end = 0;
    int first = 0, end = turn->to.length, count = run.end - run.first;
    if (turn->to.packed) first = run.first & -EMT_LINE_ALIGNMENT, end = (int)emt_aligned(run.end);
    if (first == end) return;
    float *restrict own = to + (run.offset + run.first - turn->to_origin);
    if (turn->add) {
        for (int k = 0; k < count; k++)
            own[k] += values[k];
        return;
    }
    memset(own - (run.first - first), 0, (size_t)(run.first - first) * sizeof(float));
    if (count) memcpy(own, values, (size_t)count * sizeof(float));
    memset(own + count, 0, (size_t)(end - run.end) * sizeof(float));
}

/* The points that any of these planes has in a line, as whole vectors. */
INLINE void common_range(const emt_lattice *lattice, int plane, int count, int line, int range[2])
{
    int first = lattice->length, end = 0;
    for (int n = 0; n < count; n++) {
        emt_run run = lattice->runs[(ptrdiff_t)(plane + n) * lattice->lines + line];
        if (run.first < run.end) first = least(first, run.first), end = most(end, run.end);
    }
    range[0] = end ? first & -LANES : 0, range[1] = (end + LANES - 1) & -LANES;
}

INLINE void interleave_planes(const emt_turn *turn, const float *from, int plane, int count,
                              float *lines, float *points)
{
    const ptrdiff_t length = emt_aligned(turn->from.length), stride = length + EMT_LINE_ALIGNMENT;
    for (int j = 0; j < turn->from.lines; j++, points += length * LANES) {
        int range[2];
        common_range(&turn->from, plane, count, j, range);
        for (int n = 0; n < LANES; n++) {
            emt_run run = {0, 0, 0};
            if (n < count) run = turn->from.runs[(ptrdiff_t)(plane + n) * turn->from.lines + j];
            read_run(turn, from, run, lines + n * stride, range[0], range[1]);
        }
        memset(points, 0, (size_t)range[0] * sizeof(vfloat));
        for (int k = range[0]; k < range[1]; k += 4) {
            vfloat four[4];
            v_load_across(lines + k, stride, four);
            for (int n = 0; n < 4; n++)
                v_store(points + (k + n) * LANES, four[n]);
        }
        memset(points + range[1] * LANES, 0, (size_t)(length - range[1]) * sizeof(vfloat));
    }
}

/* Up to LANES planes. */
static void turn_planes(const emt_turn *turn, const float *from, float *to, int plane, int count,
                        float *scratch)
{
    const emt_lattice *target = &turn->to;
    if (!turn->overlaps) {
        for (ptrdiff_t n = plane * (ptrdiff_t)target->lines;
             n < (plane + count) * (ptrdiff_t)target->lines; n++) {
            emt_run run = turn->from.runs[n];
            const float *values = from + (run.end ? run.offset + run.first - turn->from_origin : 0);
            write_run(turn, values, target->runs[n], to);
        }
        return;
    }
    const ptrdiff_t length = emt_aligned(target->length), stride = length + EMT_LINE_ALIGNMENT;
    const ptrdiff_t longest =
        emt_aligned(most(target->length, turn->from.length)) + EMT_LINE_ALIGNMENT;
    float *lines = scratch, *sums = lines + LANES * longest, *points = sums + LANES * longest;
    interleave_planes(turn, from, plane, count, lines, points);
    for (int j = 0; j < target->lines; j++) {
        int range[2];
        common_range(target, plane, count, j, range);
        for (int k = range[0]; k < range[1]; k += 4) {
            const emt_overlap *overlaps = turn->overlaps + (j * length + k) * turn->count;
            vfloat four[4] = {v_set(0), v_set(0), v_set(0), v_set(0)};
            for (int t = 0; t < turn->count; t++)
                for (int n = 0; n < 4; n++) {
                    emt_overlap each = overlaps[n * turn->count + t];
                    four[n] = v_fma(v_load(points + (ptrdiff_t)each.source * LANES),
                                    v_set(each.share), four[n]);
                }
            for (int n = 0; n < 4; n++)
                v_store(sums + (k + n) * LANES, four[n]);
        }
        for (int k = range[0]; k < range[1]; k += LANES)
            for (int lane = 0; lane < LANES; lane += 4) {
                vfloat four[4];
                v_load_across(sums + k * LANES + lane, LANES, four);
                for (int n = 0; n < 4; n++)
                    v_store(lines + (lane + n) * stride + k, four[n]);
            }
        for (int n = 0; n < count; n++) {
            emt_run run = target->runs[(ptrdiff_t)(plane + n) * target->lines + j];
            write_run(turn, lines + n * stride + (run.end ? run.first : 0), run, to);
        }
    }
}
