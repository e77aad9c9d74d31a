/* The tables of weights that a plan needs. */
#include <math.h>

#include "model.h"
#include "team.h"

static double clamped(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}

int emt_lay_out_runs(const emt_lattice *lattice, int planes, const int32_t *ranges, emt_run *runs,
                     int64_t *starts)
{
    int32_t length = lattice->length, bits = length;
    int64_t offset = 0;
    for (int plane = 0; plane < planes; plane++) {
        starts[plane] = offset;
        for (int line = 0; line < lattice->lines; line++, ranges += 2) {
            int32_t first = ranges[0] > 0 ? ranges[0] : 0,
                    end = ranges[1] < length ? ranges[1] : length;
            if (first >= end) first = end = 0;
            int32_t skipped = lattice->packed ? first & -EMT_LINE_ALIGNMENT : 0;
            *runs++ = (emt_run){offset - skipped, first, end};
            offset += (lattice->packed ? emt_aligned(end) : length) - skipped;
            bits |= first | end;
        }
    }
    starts[planes] = offset;
    return lattice->packed || bits % EMT_LINE_ALIGNMENT == 0;
}

/* The integral of clamp(t, 0, 1) from 0 to y. */
static double ramp_integral(double y)
{
    double within = clamped(y, 0, 1);
    return within * (y - within / 2);
}

/* Of a point's spread, the share that falls before a place. Both are in units of its second box. */
static double share_before(double place, double half_third)
{
    if (half_third < 1e-4) return clamped(place, 0, 1);
    return (ramp_integral(place + half_third) - ramp_integral(place - half_third)) /
           (2 * half_third);
}

/* Without a call, where the instruction set has no rounding. */
static int first_after(double place) { return (int)(clamped(place, -1e6, 1e6) + 2e6) - 1999999; }

/* Each row's weights are looked up among the points', so the two tables are exact transposes. */
static void fill_tables(emt_resampling way, int frame_rows, int length, float *taps)
{
    double reach = 0.5 * (1 + (double)way.width + way.third), per_width = 1.0 / way.width;
    double half_third = way.third * per_width / 2, per_step = 1.0 / way.step;
    float *const of_points = taps + way.start[1], *entry = of_points;
    for (int k = 0; k < length; k++) {
        double middle = way.row + k * (double)way.step;
        int first = first_after(middle - reach);
        *entry++ = (float)first;
        double before = 0;
        for (int t = 0; t < way.taps[1]; t++) {
            double after = share_before((first + t + 0.5 - middle) * per_width + 0.5, half_third);
            *entry++ = after - before > 1e-9 ? (float)(after - before) : 0;
            before = after;
        }
    }
    entry = taps + way.start[0];
    for (int row = 0; row < frame_rows; row++) {
        int first = first_after((row - (double)way.row) * per_step - reach * fabs(per_step));
        *entry++ = (float)first;
        for (int k = first; k < first + way.taps[0]; k++) {
            const float *point =
                of_points + (k >= 0 && k < length ? k : 0) * (ptrdiff_t)(way.taps[1] + 1);
            int tap = row - (int)point[0],
                is_there = k >= 0 && k < length && tap >= 0 && tap < way.taps[1];
            *entry++ = (float)is_there * point[1 + is_there * tap];
        }
    }
}

void emt_resampling_taps(const emt_resampling *resamplings, int count, int frame_rows, int length,
                         float *taps, int threads)
{
#pragma omp parallel for num_threads(emt_team(threads)) schedule(dynamic, 8)
    for (int n = 0; n < count; n++)
        fill_tables(resamplings[n], frame_rows, length, taps);
}

/* Adds the signed area between an edge and the bottom of each cell in a strip from x = 0 to 1. */
static void add_edge(double x0, double y0, double x1, double y1, double *areas, int cells)
{
    double left = clamped(x0, 0, 1), right = clamped(x1, 0, 1);
    if (fabs(right - left) < 1e-12) return;
    double slope = (y1 - y0) / (x1 - x0), a = y0 + slope * (left - x0),
           b = y0 + slope * (right - x0);
    double per_height = fabs(b - a) > 1e-7 ? (right - left) / (b - a) : 0;
    for (int n = 0; n < cells; n++, a--, b--)
        areas[n] += per_height ? per_height * (ramp_integral(b) - ramp_integral(a))
                               : (right - left) * clamped(a, 0, 1);
}

int emt_overlaps(const double matrix[2][3], const int32_t voxels[2], const int32_t cells[2],
                 int room, emt_overlap *of_voxels, int32_t *counts)
{
    enum { MOST_SPAN = 64 };
    ptrdiff_t voxel_stride = emt_aligned(voxels[1]), cell_stride = emt_aligned(cells[1]);
    double area = fabs(matrix[0][0] * matrix[1][1] - matrix[0][1] * matrix[1][0]), half[2];
    double corners[5][2];
    for (int axis = 0; axis < 2; axis++) {
        half[axis] = (fabs(matrix[axis][0]) + fabs(matrix[axis][1])) / 2;
        for (int n = 0; n < 5; n++)
            corners[n][axis] = ((n + 1) & 2 ? 0.5 : -0.5) * matrix[axis][0] +
                               (n & 2 ? 0.5 : -0.5) * matrix[axis][1];
    }
    int fits = 2 * half[1] + 2 < MOST_SPAN, most = 1;
    for (int j = 0; j < voxels[0] && fits; j++)
        for (int k = 0; k < voxels[1] && fits; k++) {
            /* Cell n runs from n to n + 1 here. */
            double x = matrix[0][0] * j + matrix[0][1] * k + matrix[0][2] + 0.5;
            double y = matrix[1][0] * j + matrix[1][1] * k + matrix[1][2] + 0.5;
            int low = (int)clamped(y - half[1], 0, cells[1]), own = 0;
            int span = (int)clamped(y + half[1] + 1, 0, cells[1]) - low;
            ptrdiff_t voxel = j * voxel_stride + k;
            for (int line = (int)clamped(x - half[0], 0, cells[0]);
                 line < cells[0] && line < x + half[0]; line++) {
                double areas[MOST_SPAN];
                for (int n = 0; n < span; n++)
                    areas[n] = 0;
                for (int n = 0; n < 4; n++)
                    add_edge(x - line + corners[n][0], y - low + corners[n][1],
                             x - line + corners[n + 1][0], y - low + corners[n + 1][1], areas,
                             span);
                for (int n = 0; n < span; n++) {
                    float share = (float)(fabs(areas[n]) / area);
                    ptrdiff_t cell = line * cell_stride + low + n;
                    if (share < 1e-6f || !(fits &= own < room)) continue;
                    of_voxels[voxel * room + own++] = (emt_overlap){(int32_t)cell, share};
                    counts[cell]++;
                    if (own > most) most = own;
                }
            }
        }
    return fits ? most : 0;
}

void emt_overlaps_of_cells(const emt_overlap *of_voxels, ptrdiff_t voxels, int room,
                           int32_t *counts, emt_overlap *of_cells, int cell_room)
{
    for (ptrdiff_t voxel = voxels - 1; voxel >= 0; voxel--)
        for (const emt_overlap *own = of_voxels + voxel * room, *end = own + room;
             own < end && own->share; own++)
            of_cells[(ptrdiff_t)own->source * cell_room + --counts[own->source]] =
                (emt_overlap){(int32_t)voxel, own->share};
}
