/* Cuts a tile into the lines of voxels that an exposure sees, and hands them to a line kernel. */
#include "attenuate.h"
#include "oblique.h"
#include "upright.h"

INLINE double value_at(linear_form f, double i, double j, double k)
{
    return f.i * i + f.j * j + (f.k * k + f.constant);
}

/* How far a form can stray from its value at the centre of a box with these sides. */
INLINE double variation(linear_form f, double i, double j, double k)
{
    return 0.5 * (__builtin_fabs(f.i) * i + __builtin_fabs(f.j) * j + __builtin_fabs(f.k) * k);
}

INLINE line line_at(const canvas *on, double i, double j, double k, float *voxels, float share,
                    int first, int end)
{
    return (line){value_at(on->column, i, j, k),
                  value_at(on->row, i, j, k),
                  value_at(on->depth, i, j, k),
                  voxels,
                  share,
                  first,
                  end};
}

/* Keep the voxels where value + k * slope is positive. */
INLINE void clip(line *at, double value, double slope)
{
    int first_in = value + at->first * slope > 0, last_in = value + (at->end - 1) * slope > 0;
    if (first_in && last_in) return;
    if (!first_in && !last_in) {
        at->end = at->first;
        return;
    }
    double crossing = -value / slope;
    int cut = at->end - 1;
    if (crossing < cut) cut = crossing > at->first ? (int)crossing + 1 : at->first + 1;
    if (first_in)
        at->end = cut;
    else
        at->first = cut;
}

/* Keep the voxels that reach the window, taking each as a cube of `size` voxels a side. */
INLINE int clip_to_window(const canvas *on, line *at, double i, double j, double k, double size)
{
    for (int n = 0; n < EDGES && at->first < at->end; n++) {
        linear_form edge = on->edges[n];
        double slack = size > 0 ? variation(edge, size, size, size) : 0;
        clip(at, value_at(edge, i, j, k) + slack, edge.k);
    }
    return at->first < at->end;
}

/* Find how a voxel at this depth is split, and the depths low <= d < high that do the same. */
INLINE void choose_split(const canvas *on, double depth, int parts[3], double *low, double *high)
{
    *low = on->exposure->near_depth, *high = __builtin_inf();
    for (int axis = 0; axis < 3; axis++) {
        double limit = on->exposure->split_depth[axis];
        int n = 1;
        while (n < EMT_MAX_SPLIT && depth < limit / n)
            n++;
        parts[axis] = n;
        if (n < EMT_MAX_SPLIT && limit / n > *low) *low = limit / n;
        if (n > 1 && limit / (n - 1) < *high) *high = limit / (n - 1);
    }
}

/* A voxel that is magnified beyond a pixel would leave a moire pattern. It is split into parts
 * that are not, and each row of parts is a line of its own. */
static void visit_parts(const canvas *on, line whole, int i, int j, int k, line_kernel *kernel)
{
    double slope = on->depth.k;
    for (int first = whole.first, end; first < whole.end; first = end) {
        double depth = whole.depth + first * slope, low, high;
        end = first + 1;
        if (!(depth >= on->exposure->near_depth)) continue;
        int parts[3];
        choose_split(on, depth, parts, &low, &high);
        if (slope == 0) end = whole.end;
        while (end < whole.end && whole.depth + end * slope >= low &&
               whole.depth + end * slope < high)
            end++;
        float share = 1.0f / (float)(parts[0] * parts[1] * parts[2]);
        for (int a = 0; a < parts[0]; a++)
            for (int b = 0; b < parts[1]; b++)
                for (int c = 0; c < parts[2]; c++) {
                    double x = i + ((a + 0.5) / parts[0] - 0.5);
                    double y = j + ((b + 0.5) / parts[1] - 0.5);
                    double z = k + ((c + 0.5) / parts[2] - 0.5);
                    line part = line_at(on, x, y, z, whole.voxels, share, first, end);
                    if (clip_to_window(on, &part, x, y, z, 0)) kernel(on, &part, 1);
                }
    }
}

/* Keep the voxels whose distance is within the layer. Neighbouring layers cut a line at the same
 * voxel, since both find the cut in the same way. */
INLINE void clip_to_layer(const canvas *on, double distance, int *first, int *end)
{
    const double *layer = on->exposure->layer, slope = on->distance.k;
    if (slope == 0) {
        if (!(distance > layer[0] && distance <= layer[1])) *end = *first;
        return;
    }
    double low = (layer[slope < 0] - distance) / slope,
           high = (layer[slope > 0] - distance) / slope;
    if (!(low < *end && high >= *first)) {
        *end = *first;
        return;
    }
    if (high < *end - 1) *end = (int)high + 1;
    if (low >= *first) *first = (int)low + 1;
}

INLINE int is_split(const canvas *on, line at)
{
    return at.depth + on->depth.k * (on->depth.k > 0 ? at.first : at.end - 1) < on->whole_depth;
}

/* With attenuation, the kernel works on a copy of the line. */
INLINE void visit_attenuated(const canvas *on, line at, int i, int j, int k, int split,
                             line_kernel *kernel, int forward)
{
    _Alignas(64) float copy[TILE_Z + 2 * MAX_LANES];
    float *voxels = at.voxels;
    neighbours near = find_neighbours(on, i, j, k);
    for (int n = at.first; n < at.end; n += LANES)
        v_store(copy + n, forward ? v_load(voxels + n) * transmission_at(&near, n) : v_set(0));
    at.voxels = copy;
    if (split)
        visit_parts(on, at, i, j, k, kernel);
    else
        kernel(on, &at, 1);
    for (int n = at.first; n < at.end && !forward; n += LANES)
        v_store(voxels + n, v_fma(v_load(copy + n), transmission_at(&near, n), v_load(voxels + n)));
}

/* What holds for a whole tile need not be tested for each line. */
typedef struct {
    int in_layer, seen, whole, unattenuated;
} known;

/* Lines that need nothing special are listed, so that the kernel can overlap one with the next. */
INLINE void visit_lines(const canvas *on, tile box, known all, line_kernel *kernel, int forward)
{
    line listed[TILE_LINES], *next = listed;
    int k = box.first[2];
    for (int i = box.first[0]; i < box.end[0]; i++) {
        float *voxels = box.voxels + (i - box.first[0]) * box.stride_x;
        const int32_t *run = box.support + 2 * ((ptrdiff_t)i * box.ny + box.first[1]);
        for (int j = box.first[1]; j < box.end[1]; j++, voxels += box.stride_y, run += 2) {
            int first = run[0] > k ? run[0] - k : 0;
            int end = (run[1] < box.end[2] ? run[1] : box.end[2]) - k;
            if (!all.in_layer) clip_to_layer(on, value_at(on->distance, i, j, k), &first, &end);
            if (first >= end) continue;
            line at = line_at(on, i, j, k, voxels, 1, first, end);
            int split = !all.whole && is_split(on, at);
            if (!all.seen && !clip_to_window(on, &at, i, j, k, split)) continue;
            if (!all.unattenuated) {
                if (forward && i + 1 < box.end[0]) prefetch(voxels + box.stride_x, first, end);
                visit_attenuated(on, at, i, j, k, split, kernel, forward);
            } else if (split) {
                visit_parts(on, at, i, j, k, kernel);
            } else {
                *next++ = at;
            }
        }
    }
    if (next > listed) kernel(on, listed, (int)(next - listed));
}

INLINE void visit_tile(const canvas *on, const tile *box, line_kernel *kernel, int forward)
{
    double centre[3], side[3];
    for (int axis = 0; axis < 3; axis++) {
        centre[axis] = 0.5 * (box->first[axis] + box->end[axis] - 1);
        side[axis] = box->end[axis] - box->first[axis];
    }
    const double *layer = on->exposure->layer;
    double distance = value_at(on->distance, centre[0], centre[1], centre[2]);
    double spread = variation(on->distance, side[0], side[1], side[2]) + 1e-6;
    if (distance + spread < layer[0] || distance - spread > layer[1]) return;
    double nearest = value_at(on->depth, centre[0], centre[1], centre[2]) -
                     variation(on->depth, side[0], side[1], side[2]);
    known all = {distance - spread > layer[0] &&
                     distance + spread<layer[1], 1, nearest> on->whole_depth + 1e-6,
                 on->model->transmission.values == NULL};
    for (int n = 0; n < EDGES; n++) {
        double middle = value_at(on->edges[n], centre[0], centre[1], centre[2]);
        double range = variation(on->edges[n], side[0], side[1], side[2]);
        if (!(middle + range > 0)) return;
        all.seen &= middle - range > 0;
    }
    if (all.in_layer && all.seen && all.whole && all.unattenuated)
        visit_lines(on, *box, (known){1, 1, 1, 1}, kernel, forward);
    else
        visit_lines(on, *box, all, kernel, forward);
}

static void splat(const canvas *on, const tile *box)
{
    visit_tile(on, box, on->upright ? splat_upright : splat_oblique, 1);
}

static void sample(const canvas *on, const tile *box)
{
    visit_tile(on, box, on->upright ? sample_upright : sample_oblique, 0);
}
