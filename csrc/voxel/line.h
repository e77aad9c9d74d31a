#ifndef EMITOMO_LINE_H
#define EMITOMO_LINE_H

#include "simd/simd.h"
#include "tile.h"

/* The voxels first <= k < end of one line of a tile, with k counted from the tile's first plane.
 * All of them land on the canvas. */
typedef struct {
    double column, row, depth; /* the canvas's forms at k = 0 */
    float share;               /* the part of each voxel that this line stands for */
    int first, end;
} line;

#endif
