/* All the lines that share one transaxial path, by Joseph's method.
 *
 * The lanes hold the lines of a group, which are one ring apart. A column of voxels is stored as
 * `per_ring` rows, each with every per_ring'th plane, so a group's samples are adjacent in memory.
 * Back, each row gathers from the groups, so nothing is scattered in either direction. */
#ifndef EMITOMO_PATH_H
#define EMITOMO_PATH_H

#include "emitomo.h"

enum { GAP = 32 };    /* zeros between rows, so that a vector may miss its row altogether */
enum { WIDEST = 16 }; /* of the vectors */

static inline size_t whole_vectors(size_t floats)
{
    return (floats + WIDEST - 1) / WIDEST * WIDEST;
}

static inline int row_width(const emt_sinogram_model *model)
{
    return (int)whole_vectors((model->shape[2] + model->per_ring - 1) / model->per_ring);
}

/* A value for each line, with gaps around the groups. An odd number of vectors spreads those of
 * several steps over the cache's sets. */
static inline size_t values_size(const emt_sinogram_model *model)
{
    return whole_vectors(model->planes + GAP * (model->group_count + 3)) | WIDEST;
}

/* A thread's blended rows and its values, of which each step has its own with time of flight. */
static inline size_t untimed_size(const emt_sinogram_model *model)
{
    size_t rows = WIDEST * (size_t)(model->per_ring + 1) * (row_width(model) + GAP);
    return rows + values_size(model) * (model->time_bins ? WIDEST : 1);
}

/* The planes first_x <= i < end_x of an image, as [i][j][row][row_width]. */
typedef struct packed_slab {
    float *values;
    int first_x, end_x;
} packed_slab;

#endif
