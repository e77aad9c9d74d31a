/* A tile of packed lines, and a thread's memory for working on it. */
#ifndef EMITOMO_SHEET_TILE_H
#define EMITOMO_SHEET_TILE_H

#include "model.h"

/* Of the sheet's columns, so many vectors are resampled together. */
enum { STRIP_VECTORS = 4, MOST_STRIP = STRIP_VECTORS * 16 };

typedef struct {
    float *voxels;
    int32_t first, end;
    int32_t place; /* its column, in phases */
    float weight;
} sheet_line;

typedef struct sheet_tile {
    const emt_sheet_model *model;
    float *packed; /* which starts at this offset */
    int64_t origin;
    int block, planes[2], lines[2];

    /* Each line's sheet, place and weight, and the lines in the order of their sheets. */
    int32_t *numbers, *places, *ends;
    float *weights;
    sheet_line *sorted;
    float *sheet;  /* [columns][sheet_stride], which is all zeros between sheets going forward */
    float *points; /* [length][strip], with room for the taps before and after */
    float *pixels; /* likewise [rows][strip] */
    float *canvas; /* a patch, with longer rows */
    ptrdiff_t sheet_stride;
} sheet_tile;

static inline int frame_rows(const emt_sheet_model *m) { return m->rows + 4 * m->margin; }
static inline int frame_columns(const emt_sheet_model *m) { return m->columns + 4 * m->margin; }
static inline int table_rows(const emt_sheet_model *m)
{
    return (frame_rows(m) >> m->row_shift) + 2;
}
static inline int least(int a, int b) { return a < b ? a : b; }
static inline int most(int a, int b) { return a > b ? a : b; }

#endif
