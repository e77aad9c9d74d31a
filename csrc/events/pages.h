/* An image laid out for lines that run mostly along i or along j, so that each bilinear sample is
 * one cell of four adjacent floats.
 *
 * For each of the two axes there is a page for each plane across it. A row of a page interleaves
 * two neighbouring columns of voxels. All round is a border, so no sample needs a test. */
#ifndef EMITOMO_PAGES_H
#define EMITOMO_PAGES_H

#include "emitomo.h"

/* Rows and pages count from voxel `first`, and each page has one row before and one after them. */
typedef struct {
    float *values;
    int first_page, pages, first_row, rows;
} book;

/* The planes first_x <= i < end_x. Lines that fit neither book use the `plain` ones. */
typedef struct paged_slab {
    book along[2];
    float *plain;
    int first_x, end_x;
} paged_slab;

static inline size_t row_size(const emt_ray_model *model)
{
    return 2 * ((size_t)model->shape[2] + 3);
}

static inline size_t page_size(const emt_ray_model *model, const book *in)
{
    return (in->rows + 2) * row_size(model);
}

/* Offsets within a vector's pages are worked out in floats, and must be exact. */
static inline int fits_pages(const emt_ray_model *model, int along)
{
    return along < 2 && (model->shape[1 - along] + 2) * row_size(model) < 1 << 20;
}

#endif
