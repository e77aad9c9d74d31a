#ifndef EMITOMO_LINE_H
#define EMITOMO_LINE_H

#include "simd/simd.h"
#include "tile.h"

/* The voxels first <= k < end of one line of a tile, with k counted from the tile's first plane.
 * All of them land on the canvas. */
typedef struct {
    double column, row, depth; /* the canvas's forms at k = 0 */
    float *voxels;             /* at k = 0 */
    float share;               /* the part of each voxel that this line stands for */
    int first, end;
} line;

enum { TILE_LINES = TILE_X * TILE_Y, AHEAD = 2 /* lines to prefetch */ };

/* Works on one line or more, of one tile. */
typedef void line_kernel(const canvas *on, const line *lines, int count);

/* Each row of a tile is on a page of its own, where the processor does not look ahead. */
INLINE void prefetch(const float *voxels, int first, int end)
{
    for (int n = first; n < end; n += MAX_LANES)
        __builtin_prefetch(voxels + n);
}

#endif
