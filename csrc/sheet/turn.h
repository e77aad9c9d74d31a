/* Moves planes from one lattice to another. All planes turn alike, so the lanes hold planes. */
#include <string.h>

#include "simd/simd.h"
#include "tile.h"

/* The next lines of so many planes are too many streams for the processor to follow. */
INLINE void prefetch_run(const float *values, int64_t origin, emt_run run)
{
    for (int k = run.first & -EMT_LINE_ALIGNMENT; k < run.end; k += EMT_LINE_ALIGNMENT)
        __builtin_prefetch(values + (run.offset + k - origin));
}

/* Without the call, which would take longer than a short run does. */
INLINE void move_values(float *restrict to, const float *restrict from, int count, const int add)
{
    int k = 0;
    for (; k + LANES <= count; k += LANES)
        v_store(to + k, add ? v_load(to + k) + v_load(from + k) : v_load(from + k));
    if (k < count && count >= LANES && !add)
        v_store(to + count - LANES, v_load(from + count - LANES));
    else
        for (; k < count; k++)
            to[k] = (add ? to[k] : 0) + from[k];
}

/* Into a line that has zeros around the run, from `first` to `end`, which are whole vectors. */
INLINE void read_run(const emt_turn *turn, const float *from, emt_run run, float *line, int first,
                     int end)
{
    if (!run.end) run.first = run.end = first;
    for (int k = first; k < run.first; k += LANES)
        v_store(line + k, v_set(0));
    for (int k = run.end & -LANES; k < end; k += LANES)
        v_store(line + k, v_set(0));
    if (run.first < run.end)
        move_values(line + run.first, from + (run.offset + run.first - turn->source_origin),
                    run.end - run.first, 0);
}

/* `values` are those of the run. */
INLINE void write_run(const emt_turn *turn, const float *values, emt_run run, float *to)
{
    int first = 0, end = turn->to.length, count = run.end - run.first;
    if (turn->to.packed) first = run.first & -EMT_LINE_ALIGNMENT, end = (int)emt_aligned(run.end);
    if (first == end) return;
    float *line = to + (run.offset + first - turn->to_origin), *own = line + (run.first - first);
    if (turn->add) {
        move_values(own, values, count, 1);
        return;
    }
    if (turn->to.packed) {
        for (int k = 0; k < EMT_LINE_ALIGNMENT; k += LANES) {
            v_store(line + k, v_set(0));
            v_store(line + (end - first - EMT_LINE_ALIGNMENT) + k, v_set(0));
        }
    } else if (count < end) {
        memset(line, 0, (size_t)end * sizeof(float));
    }
    move_values(own, values, count, 0);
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

/* `points` becomes [line][point][plane]. */
INLINE void interleave_planes(const emt_turn *turn, const float *from, int plane, int count,
                              float *lines, float *points)
{
    const emt_lattice *source = &turn->source;
    const ptrdiff_t length = emt_aligned(source->length), stride = length + EMT_LINE_ALIGNMENT;
    for (int j = 0; j < source->lines; j++, points += length * TURNED_PLANES) {
        int range[2];
        common_range(source, plane, count, j, range);
        for (int n = 0; n < count; n++) {
            const emt_run *run = source->runs + (ptrdiff_t)(plane + n) * source->lines + j;
            if (j + 1 < source->lines) prefetch_run(from, turn->source_origin, run[1]);
            read_run(turn, from, *run, lines + n * stride, range[0], range[1]);
        }
        memset(points, 0, (size_t)range[0] * TURNED_PLANES * sizeof(float));
        for (int k = range[0]; k < range[1]; k += 4)
            for (int lane = 0; lane < count; lane += LANES) {
                vfloat four[4];
                v_load_across(lines + lane * stride + k, stride, four);
                for (int n = 0; n < 4; n++)
                    v_store(points + (k + n) * TURNED_PLANES + lane, four[n]);
            }
        memset(points + range[1] * TURNED_PLANES, 0,
               (size_t)(length - range[1]) * TURNED_PLANES * sizeof(float));
    }
}

/* Some points of one line of the other lattice, as [point][plane], for the first `vectors` of
 * planes. The line crosses the source's, so it fetches the sources of `later` overlaps ahead. */
INLINE void weigh_overlaps(const emt_overlap *overlaps, const emt_overlap *later, int count,
                           const float *points, const int range[2], float *sums, const int vectors)
{
    enum { MOST_VECTORS = TURNED_PLANES / LANES, TOGETHER = MOST_VECTORS > 2 ? 2 : 4 };
    for (int k = range[0]; k < range[1]; k += TOGETHER) {
        vfloat own[TOGETHER][MOST_VECTORS];
        for (int n = 0; n < TOGETHER; n++) {
            __builtin_prefetch(points + (ptrdiff_t)later[(k + n) * count].source * TURNED_PLANES, 0,
                               2);
            __builtin_prefetch(points + (ptrdiff_t)later[(k + n) * count + count / 2].source *
                                            TURNED_PLANES,
                               0, 2);
            for (int v = 0; v < vectors; v++)
                own[n][v] = v_set(0);
        }
        for (int t = 0; t < count; t++)
            for (int n = 0; n < TOGETHER; n++) {
                const emt_overlap *each = overlaps + (k + n) * count + t;
                const float *point = points + (ptrdiff_t)each->source * TURNED_PLANES;
                for (int v = 0; v < vectors; v++)
                    own[n][v] = v_fma(v_load(point + v * LANES), v_set(each->share), own[n][v]);
            }
        for (int n = 0; n < TOGETHER; n++)
            for (int v = 0; v < vectors; v++)
                v_store(sums + (k + n) * TURNED_PLANES + v * LANES, own[n][v]);
    }
}

static void copy_plane(const emt_turn *turn, const float *from, float *to, ptrdiff_t plane)
{
    for (ptrdiff_t n = plane * turn->to.lines; n < (plane + 1) * turn->to.lines; n++) {
        emt_run run = turn->source.runs[n];
        const float *values = from + (run.end ? run.offset + run.first - turn->source_origin : 0);
        write_run(turn, values, turn->to.runs[n], to);
    }
}

/* Up to TURNED_PLANES. */
static void turn_planes(const emt_turn *turn, const float *from, float *to, int plane, int count,
                        float *scratch)
{
    if (!turn->overlaps) {
        for (int n = 0; n < count; n++)
            copy_plane(turn, from, to, plane + n);
        return;
    }
    const emt_lattice *target = &turn->to;
    const ptrdiff_t length = emt_aligned(target->length), stride = length + EMT_LINE_ALIGNMENT;
    const ptrdiff_t longest =
        emt_aligned(most(target->length, turn->source.length)) + EMT_LINE_ALIGNMENT;
    float *lines = scratch, *sums = lines + TURNED_PLANES * longest;
    float *points = sums + TURNED_PLANES * longest;
    interleave_planes(turn, from, plane, count, lines, points);
    for (int j = 0; j < target->lines; j++) {
        const emt_run *runs = target->runs + (ptrdiff_t)plane * target->lines + j;
        int range[2];
        common_range(target, plane, count, j, range);
        const emt_overlap *own = turn->overlaps + j * length * turn->count;
        const emt_overlap *later = own + (j + 2 < target->lines ? 2 * length * turn->count : 0);
        if (count <= LANES)
            weigh_overlaps(own, later, turn->count, points, range, sums, 1);
        else
            weigh_overlaps(own, later, turn->count, points, range, sums, TURNED_PLANES / LANES);
        for (int k = range[0]; k < range[1]; k += LANES)
            for (int lane = 0; lane < count; lane += 4) {
                vfloat four[4];
                v_load_across(sums + k * TURNED_PLANES + lane, TURNED_PLANES, four);
                for (int n = 0; n < 4; n++)
                    v_store(lines + (lane + n) * stride + k, four[n]);
            }
        for (int n = 0; n < count; n++, runs += target->lines) {
            if (j + 1 < target->lines) prefetch_run(to, turn->to_origin, runs[1]);
            write_run(turn, lines + n * stride + runs->first, *runs, to);
        }
    }
}
