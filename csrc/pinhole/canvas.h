/* An exposure's working copy of the detector, laid out for the kernels.
 *
 * The canvas has a border of empty pixels, so that no kernel tests for the detector's edge, and
 * its rows are adjacent in memory, because lines of voxels mostly run across them.
 *
 * An exposure is "upright" if each line of voxels keeps one depth and one detector column. It
 * needs `pixels` alone. Any other is "oblique", and uses `cells`: for each square between four
 * pixels, the value and the slope along its left edge, then the same along its right edge. */
#ifndef EMITOMO_CANVAS_H
#define EMITOMO_CANVAS_H

#include "emitomo.h"

enum {
    BORDER = 2,
    MAX_LANES = 16,
    EDGES = 4,
};

/* A linear form of the voxel index (i, j, k). */
typedef struct {
    double i, j, k, constant;
} linear_form;

typedef struct {
    const emt_exposure *exposure;
    linear_form column, row, depth; /* as the exposure's, in canvas pixels */
    linear_form edges[EDGES];       /* all are positive for voxels that reach the window */
    double whole_depth;             /* from this depth on, voxels are seen and not split */
    int first_column, end_column;   /* the window, in canvas pixels */
    int first_row, end_row;
    int upright;
    int flipped;                   /* rows are reversed, so that they rise along an upright line */
    int pixel_stride, cell_stride; /* floats from one column to the next */
    uint32_t last_cell;
    float *pixels;
    float *cells[2]; /* the second takes the odd voxels of a forward projection */
} canvas;

int emt_is_upright(const emt_exposure *exposure);

/* Lay a canvas over scratch memory, for the exposure's pixels between two detector columns.
 * Returns 0 if there are none. */
int emt_canvas_open(canvas *self, const emt_pinhole *model, const emt_exposure *exposure,
                    int first_column, int end_column, float *scratch);

void emt_canvas_clear(const canvas *self);

/* Add the window, times the response, to the exposure's projection. */
void emt_canvas_add_to(const canvas *self, const emt_pinhole *model, float *projections);

/* The adjoint: fill the window from the exposure's projection, times the response. */
void emt_canvas_fill_from(const canvas *self, const emt_pinhole *model, const float *projections);

#endif
