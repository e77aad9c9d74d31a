#ifndef EMITOMO_TILE_H
#define EMITOMO_TILE_H

#include "canvas.h"

/* A tile's sums and the pixels that it reaches stay in a core's own caches. */
enum { TILE_X = 8, TILE_Y = 8, TILE_Z = 256 };

/* A box of voxels. Line (i, j) is at voxels + (i - first[0]) * stride_x + (j - first[1]) * stride_y
 * from k = first[2] on, and MAX_LANES more floats can be touched after its end. */
typedef struct tile {
    int first[3], end[3];
    float *voxels;
    ptrdiff_t stride_x, stride_y;
    const int32_t *support;
    int ny;
} tile;

#endif
