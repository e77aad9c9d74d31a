/* A tile of packed lines, and a thread's memory for working on it. */
#ifndef EMITOMO_SHEET_TILE_H
#define EMITOMO_SHEET_TILE_H

#include "model.h"

/* Of the sheet's columns, so many vectors are resampled together. */
enum { STRIP_VECTORS = 4, MOST_STRIP = STRIP_VECTORS * 16 };
enum { TURNED_PLANES = 16 }; /* together, so that a point of them fills a cache line */

/* Lines with one slot are added to the same places. From the top, its bits give the first tap's
 * column in the patch (32), and the first and the end point in units of the alignment (16 each). */
typedef struct {
    int64_t offset;
    uint64_t slot;
    int32_t phase;
    float weight;
} sheet_line;

/* The lines of one sheet that land on a patch, and what they reach of the sheet and the patch. */
typedef struct {
    const emt_sheet *sheet;
    const sheet_line *lines;
    int count, columns[2], points[2], rows[2];
} sheet_part;

typedef struct sheet_tile {
    const emt_sheet_model *model;
    float *packed; /* which starts at this offset */
    int64_t origin;
    int block, planes[2], lines[2];

    /* The first line of each sheet and column, or -1; what takes a line's place to that number; and
     * each line's next there, its place and its weight. */
    int32_t *heads, *offsets, *next, *places;
    float *weights;
    uint8_t *has_lines;
    sheet_line *sorted;
    sheet_part *parts;
    float *sheet;  /* [columns][sheet_stride] */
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
