/* The work on sheets that is compiled once for each instruction set. */
#ifndef EMITOMO_SHEET_TARGET_H
#define EMITOMO_SHEET_TARGET_H

#include "tile.h"

typedef struct sheet_target {
    void (*turn_planes)(const emt_turn *, const float *from, float *to, int plane, int count,
                        float *scratch);
    void (*sheets_forward)(const sheet_tile *, const emt_sheet_exposure *, float *patches);
    void (*sheets_back)(const sheet_tile *, const emt_sheet_exposure *, float *patches);
    void (*sheet_view)(const emt_sheet_model *, const emt_patches *, int n, float *projection,
                       float *frame, ptrdiff_t stride, int back);
    void (*sheet_transmissions)(const emt_sheet_model *, const emt_sheet_exposure *,
                                const emt_volume *mu, const double metric[3][3],
                                const emt_sheet_rays *, int row, uint16_t *tables);
} sheet_target;

#endif
