/* The projector by sheets, for views whose rows all run along one axis.
 *
 * The image is first packed into lines along that axis. Each line then has one depth and one
 * detector column in a view. Lines of nearly equal depth are added up into a sheet, with whole
 * vectors, and only the sheet is resampled onto the detector's rows.
 *
 * The image's planes are grouped in blocks. A block leaves a patch of pixels for each layer of
 * blur, and a view is the sum of its patches in order, so its bits do not depend on who made which.
 * Pixels are counted in the frame of emt_voxel_model. */
#ifndef EMITOMO_SHEET_MODEL_H
#define EMITOMO_SHEET_MODEL_H

#include "emitomo.h"

enum {
    EMT_LINE_ALIGNMENT = 16, /* floats */
    EMT_PHASE_BITS = 6,      /* a line's place within a pixel is known to 1/64 */
    EMT_MAX_SPLAT = 36,      /* the columns that one line reaches */
};

/* ---- Packing and turning ---- */

/* A line's values are at offset + k, for first <= k < end. An empty one has end = 0. */
typedef struct {
    int64_t offset;
    int32_t first, end;
} emt_run;

/* [planes][lines] runs of up to `length` values. A packed line has zeros out to a multiple of the
 * alignment at both ends. Any other has its whole length. */
typedef struct {
    const emt_run *runs;
    int32_t lines, length, packed;
} emt_lattice;

/* Fill a lattice's runs from [planes][lines][2] ranges, and `starts` with where each plane starts
 * and the last one ends. Gives whether all lines are whole units of the alignment. */
int emt_lay_out_runs(const emt_lattice *lattice, int planes, const int32_t *ranges, emt_run *runs,
                     int64_t *starts);

/* A point of a plane takes this share of another lattice's point: line * aligned length + k. */
typedef struct {
    int32_t source;
    float share;
} emt_overlap;

/* Copy some planes from one lattice to the other, or add them. Their values start at the origins.
 * `overlaps` is [lines][aligned length][count] of `to`, or NULL if the lattices are alike. */
typedef struct {
    emt_lattice source, to;
    int64_t source_origin, to_origin;
    const emt_overlap *overlaps;
    int32_t count, first_plane, end_plane, add;
} emt_turn;

size_t emt_turn_scratch(const emt_turn *turn);
void emt_turn_planes(const emt_turn *turn, const float *from, float *to, float *scratch,
                     emt_kernel kernel, int threads);

/* The share of each voxel's area that lies in each cell of another lattice, to which `matrix` takes
 * (j, k, 1). The table starts as zeros and has `room` overlaps for each voxel, and `counts` of each
 * cell's as zeros. Gives the most that a voxel has, or 0 if the room is too little. */
int emt_overlaps(const double matrix[2][3], const int32_t voxels[2], const int32_t cells[2],
                 int room, emt_overlap *of_voxels, int32_t *counts);

/* The same overlaps by cell, into zeros. It counts `counts` down. */
void emt_overlaps_of_cells(const emt_overlap *of_voxels, ptrdiff_t voxels, int room,
                           int32_t *counts, emt_overlap *of_cells, int cell_room);

/* ---- The plan ---- */

/* The first three are linear forms of a packed line's (plane, line, 1). It lands on column /
 * depth with weight 1 / depth^2, in the sheet whose number is the whole part of `sheet`. */
typedef struct {
    float column[3], depth[3], sheet[3];
    float near_depth; /* lines nearer than this are not seen */
    float thickness_mm;
    int32_t first_sheet, sheets;
    int32_t layers[2]; /* first, and one past the last */
} emt_sheet_exposure;

/* Point k of a sheet lands on row + k * step, and spreads as the pixel's box convolved with two
 * more, whose widths are given. The third may be 0. */
typedef struct {
    float row, step, width, third;
    int32_t taps[2];  /* of a row, and of a point */
    int64_t start[2]; /* of each one's table: the first source, as a float, and then the weights */
} emt_resampling;

typedef struct {
    int32_t resampling;
    int32_t splat, splat_taps; /* where its [phases][taps] weights start */
    int32_t table_column, table_columns;
    int64_t table; /* where its [table's rows][table_columns] transmissions start */
} emt_sheet;

typedef struct {
    int32_t sheets[2];           /* within the exposure's */
    int32_t columns[2], rows[2]; /* the open pixels that it reaches */
    int32_t response, blur_radius;
    int64_t blur_taps;
} emt_layer;

typedef struct {
    int32_t column, columns, row, rows;
    int64_t offset; /* among its block's patches of its view */
} emt_patch;

typedef struct {
    emt_lattice lattice;
    const int32_t *spans;  /* [planes][2]: the lines that are not empty */
    const int32_t *bounds; /* [blocks + 1] planes */
    int32_t blocks;
    int32_t rows, columns, margin;
    const int32_t *view_exposures; /* [views + 1] */
    const emt_sheet_exposure *exposures;
    const emt_sheet *sheets;
    const emt_layer *layers;
    const emt_patch *patches; /* [layers][blocks] */
    const emt_resampling *resamplings;
    const float *resampling_taps, *splats, *blur_taps, *responses;
    /* In units of 1 / 65535, for every 2^row_shift-th row of the frame; padded, or NULL. */
    const uint16_t *transmissions;
    int32_t row_shift;
    const float *line_mu;                       /* [planes][lines], in 1/mm; padded */
    int32_t most_sheets, most_lines, most_taps; /* of an exposure, a block and a resampling */
    emt_kernel kernel;
    int threads;
} emt_sheet_model;

/* Fill the tables of these resamplings. */
void emt_resampling_taps(const emt_resampling *resamplings, int count, int frame_rows, int length,
                         float *taps, int threads);

/* The ray of pixel (a, b) is at start + n * direction after n steps. Sheet s of the exposure lies
 * at step first_step + s * steps_per_sheet. */
typedef struct {
    emt_bundle rays;
    int32_t first_step, steps_per_sheet;
} emt_sheet_rays;

/* Fill the transmissions of some exposures. `mu` and `metric` are as for emt_transmissions. */
void emt_sheet_transmissions(const emt_sheet_model *model, const emt_volume *mu,
                             const double metric[3][3], const emt_sheet_rays *rays, int first,
                             int end, uint16_t *tables);

/* ---- Projecting ---- */

/* Some views, and where each block's patches of each start in a buffer: [count][blocks]. */
typedef struct {
    const int64_t *views, *starts;
    int count;
    float *buffer; /* padded */
} emt_patches;

/* The floats of scratch memory, aligned to 64 bytes, that the next three need for each thread. */
size_t emt_sheet_scratch(const emt_sheet_model *model);

/* `packed` holds the planes from `first_plane` on, which are whole blocks. */
void emt_sheets_forward(const emt_sheet_model *model, const float *packed, int first_plane,
                        int end_plane, const emt_patches *patches, float *scratch);

/* The adjoint, for any planes. It overwrites them, or adds to them. */
void emt_sheets_back(const emt_sheet_model *model, float *packed, int first_plane, int end_plane,
                     const emt_patches *patches, int add, float *scratch);

/* Add up the patches, blur them and apply the responses; or with `back`, the adjoint. Patches whose
 * start is negative are left out. */
void emt_sheet_views(const emt_sheet_model *model, const emt_patches *patches, float *projections,
                     int back, float *scratch);

static inline ptrdiff_t emt_aligned(ptrdiff_t count)
{
    return (count + EMT_LINE_ALIGNMENT - 1) / EMT_LINE_ALIGNMENT * EMT_LINE_ALIGNMENT;
}

#endif
