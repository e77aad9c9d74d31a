/* The tables of weights that a plan needs. */
#include <math.h>
#include <stdlib.h>

#include "model.h"
#include "team.h"

static double clamped(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}

/* The integral of clamp(t, 0, 1) from 0 to y. */
static double ramp_integral(double y)
{
    double within = clamped(y, 0, 1);
    return within * (y - within / 2);
}

/* Of a point's spread, the share that falls before this distance from it. */
static double share_before(double distance, const emt_resampling *way)
{
    double place = distance / way->width + 0.5, half = way->third / way->width / 2;
    if (half < 1e-4) return clamped(place, 0, 1);
    return (ramp_integral(place + half) - ramp_integral(place - half)) / (2 * half);
}

static float share_of_pixel(double distance, const emt_resampling *way)
{
    double share = share_before(distance + 0.5, way) - share_before(distance - 0.5, way);
    return share > 1e-9 ? (float)share : 0;
}

void emt_resampling_taps(const emt_resampling *resamplings, int count, int frame_rows, int length,
                         float *taps, int threads)
{
#pragma omp parallel for num_threads(emt_team(threads)) schedule(dynamic, 8)
    for (int n = 0; n < count; n++) {
        emt_resampling way = resamplings[n];
        double reach = 0.5 * (1 + (double)way.width + way.third), step = way.step;
        float *entry = taps + way.start[0];
        for (int row = 0; row < frame_rows; row++) {
            double first = floor((row - (double)way.row) / step - reach / fabs(step)) + 1;
            *entry++ = (float)(first = fmin(fmax(first, -1e6), 1e6));
            for (int t = 0; t < way.taps[0]; t++)
                *entry++ = share_of_pixel(way.row + (first + t) * step - row, &way);
        }
        entry = taps + way.start[1];
        for (int k = 0; k < length; k++) {
            double middle = way.row + k * step, first = floor(middle - reach) + 1;
            *entry++ = (float)(first = fmin(fmax(first, -1e6), 1e6));
            for (int t = 0; t < way.taps[1]; t++)
                *entry++ = share_of_pixel(middle - (first + t), &way);
        }
    }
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
                 int room, emt_overlap *of_voxels, emt_overlap *of_cells, int32_t most[2])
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
    int32_t *counts = calloc((size_t)(cells[0] * cell_stride), sizeof *counts);
    int fits = counts && 2 * half[1] + 2 < MOST_SPAN;
    most[0] = most[1] = 1;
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
                    if (share < 1e-6f || !(fits &= own < room && counts[cell] < room)) continue;
                    of_voxels[voxel * room + own++] = (emt_overlap){(int32_t)cell, share};
                    of_cells[cell * room + counts[cell]++] = (emt_overlap){(int32_t)voxel, share};
                    if (own > most[0]) most[0] = own;
                    if (counts[cell] > most[1]) most[1] = counts[cell];
                }
            }
        }
    free(counts);
    return fits;
}
