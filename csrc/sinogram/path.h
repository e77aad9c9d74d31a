/* All the lines that share one transaxial path, by Joseph's method.
 *
 * The lanes hold the lines of a group, which are one ring apart. A column of voxels is stored as
 * `per_ring` rows, each with every per_ring'th plane, so a group's samples are adjacent in memory.
 * Back, each row gathers from the groups, so nothing is scattered in either direction. */
#ifndef EMITOMO_PATH_H
#define EMITOMO_PATH_H

#include "emitomo.h"

enum { GAP = 32 }; /* zeros between rows, so that a vector may miss its row altogether */

static inline int row_width(const emt_sinogram_model *model)
{
    return ((model->shape[2] + model->per_ring - 1) / model->per_ring + 15) / 16 * 16;
}

/* The planes first_x <= i < end_x of an image, as [i][j][row][row_width]. */
typedef struct packed_slab {
    float *values;
    int first_x, end_x;
} packed_slab;

#endif
