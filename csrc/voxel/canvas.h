/* An exposure's working copy of the detector, laid out for the kernels.
 *
 * The canvas has a border, so that no kernel tests for the detector's edge and so that blur can
 * bring counts in from beyond it. Its rows are adjacent in memory, because lines of voxels mostly
 * run across them.
 *
 * An exposure is "upright" if each line of voxels keeps one depth and one detector column. It
 * needs `pixels` alone. Any other is "oblique", and uses `cells`: for each square between four
 * pixels, the value and the slope along its left edge, then the same along its right edge. */
#ifndef EMITOMO_CANVAS_H
#define EMITOMO_CANVAS_H

#include "emitomo.h"

enum {
    GUARD = 2, /* pixels around the window that a splat can touch */
    MAX_LANES = 16,
    MAX_CANVAS_ROWS = EMT_MAX_PIXELS + 2 * (EMT_MAX_BLUR + GUARD),
    EDGES = 4,
};

/* A linear form of the voxel index (i, j, k). */
typedef struct {
    double i, j, k, constant;
} linear_form;

typedef struct {
    int first_row, end_row, first_column, end_column;
} window;

typedef struct canvas {
    const emt_voxel_model *model;
    const emt_exposure *exposure;
    linear_form column, row, depth, distance; /* as the exposure's, in canvas pixels */
    linear_form edges[EDGES];                 /* all are positive for voxels that reach `drawn` */
    double whole_depth; /* from this depth on, voxels are seen and not split */
    window counted;     /* in detector pixels */
    window drawn;       /* what blurs into that, in canvas pixels */
    int upright;
    int flipped;                   /* rows are reversed, so that they rise along an upright line */
    int pixel_stride, cell_stride; /* floats from one column to the next */
    uint32_t last_cell;
    float *pixels;
    float *cells[2]; /* the second takes the odd voxels of a forward projection */
} canvas;

int emt_is_upright(const emt_exposure *exposure);

/* The floats of scratch memory for a canvas, and for a frame in which to blur. */
size_t emt_canvas_size(const emt_voxel_model *model, int forward);
size_t emt_frame_size(const emt_voxel_model *model);

/* Lay a canvas over scratch memory, for the exposure's pixels between two detector columns.
 * Returns 0 if there are none. */
int emt_canvas_open(canvas *self, const emt_voxel_model *model, const emt_exposure *exposure,
                    int first_column, int end_column, float *scratch);

void emt_canvas_clear(const canvas *self);

/* Blur the canvas, multiply it by the response, and add it to the exposure's projection. */
void emt_canvas_add_to(const canvas *self, float *projections, float *frame);

/* The adjoint, which overwrites the canvas. */
void emt_canvas_fill_from(const canvas *self, const float *projections, float *frame);

#endif
