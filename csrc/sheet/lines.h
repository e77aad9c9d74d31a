/* Sorts a tile's lines by sheet, and adds them to their sheet, or takes their values from it. */
#include <string.h>

#include "simd/simd.h"
#include "tile.h"

enum { PHASES = 1 << EMT_PHASE_BITS, PLACE_BIAS = 2 * EMT_MAX_SPLAT, MOST_TOGETHER = 4 };

/* The columns that are told apart. Lines beyond them go to the first or the last. */
typedef struct {
    int first, count;
} column_window;

/* Where the lists of a sheet's columns start. A first tap may lie half a splat before that. */
INLINE int first_list(int sheet, column_window window)
{
    return sheet * (window.count + EMT_MAX_SPLAT / 2) + EMT_MAX_SPLAT / 2;
}

INLINE vfloat along_plane(const float form[3], int plane, vfloat lines)
{
    return v_fma(lines, v_set(form[1]), v_set(form[0] * (float)plane + form[2]));
}

/* Lines that are not seen get the number after the last sheet's. */
INLINE void place_lines(const sheet_tile *tile, const emt_sheet_exposure *exposure, int plane,
                        int first, int end, ptrdiff_t at, column_window window)
{
    const emt_sheet_model *model = tile->model;
    const float *mu = model->line_mu ? model->line_mu + (ptrdiff_t)plane * model->lattice.lines : 0;
    vfloat beyond = v_set((float)exposure->sheets), nearest = v_set(exposure->near_depth);
    for (int j = first; j < end; j += LANES, at += LANES) {
        vfloat lines = v_lane_numbers() + (float)j,
               depth = along_plane(exposure->depth, plane, lines);
        vfloat inverse = 1.0f / v_max(depth, nearest), weight = inverse * inverse;
        vfloat column =
            v_fma(along_plane(exposure->column, plane, lines), inverse, v_set((float)PLACE_BIAS));
        vfloat sheet = along_plane(exposure->sheet, plane, lines);
        sheet +=
            v_where_less(depth, nearest, v_set(1e9f)) + v_where_less(sheet, v_set(0), v_set(1e9f));
        sheet = v_min(v_max(sheet, v_set(0)), beyond);
        if (mu) { /* the table is for the sheet's middle */
            vfloat loss = (v_whole(sheet) + 0.5f - sheet) * exposure->thickness_mm * v_load(mu + j);
            weight *= v_fma(loss, v_fma(loss, v_set(0.5f), v_set(1)), v_set(1));
        }
        vint numbers = v_to_int(sheet);
        column = v_max(column, v_set((float)(PLACE_BIAS + window.first)));
        column = v_min(column, v_set((float)(PLACE_BIAS + window.first + window.count - 1)));
        vint places = v_to_int(column * (float)PHASES);
        memcpy(tile->next + at, &numbers, sizeof numbers);
        memcpy(tile->places + at, &places, sizeof places);
        v_store(tile->weights + at, weight);
    }
}

/* Just beyond where a line of these sheets may land and be within a patch of the tile's block. */
INLINE column_window window_of(const sheet_tile *tile, const emt_sheet_exposure *exposure)
{
    int first = INT32_MAX, end = INT32_MIN;
    for (ptrdiff_t n = exposure->layers[0]; n < exposure->layers[1]; n++) {
        emt_patch patch = tile->model->patches[n * tile->model->blocks + tile->block];
        if (patch.rows && patch.columns)
            first = least(first, patch.column), end = most(end, patch.column + patch.columns);
    }
    return first < end ? (column_window){first - 1, end - first + 1} : (column_window){0, 0};
}

/* Makes a list for each sheet and first tap. Unlike a counting sort, that takes one pass. */
static void link_lines(const sheet_tile *tile, const emt_sheet_exposure *exposure,
                       column_window window)
{
    const emt_sheet_model *model = tile->model;
    int32_t *restrict heads = tile->heads, *restrict next = tile->next;
    int32_t *restrict offsets = tile->offsets, *restrict places = tile->places;
    uint8_t *restrict has_lines = tile->has_lines;
    for (int s = 0; s <= exposure->sheets; s++) {
        int taps = s < exposure->sheets ? model->sheets[exposure->first_sheet + s].splat_taps : 2;
        offsets[s] =
            (first_list(s, window) - window.first - PLACE_BIAS) * PHASES - (taps - 2) * PHASES / 2;
        has_lines[s] = 0;
    }
    memset(heads, -1, (size_t)first_list(exposure->sheets, window) * sizeof *heads);
    for (int i = tile->planes[0]; i < tile->planes[1]; i++) {
        int first = most(model->spans[2 * i], tile->lines[0]);
        int end = least(model->spans[2 * i + 1], tile->lines[1]);
        int at = (i - tile->planes[0]) * model->lattice.lines;
        place_lines(tile, exposure, i, first, end, at + first, window);
        for (ptrdiff_t n = at + first; n < at + end; n++) {
            int number = next[n], place = places[n] += offsets[number];
            has_lines[number] = 1;
            next[n] = heads[place >> EMT_PHASE_BITS], heads[place >> EMT_PHASE_BITS] = (int32_t)n;
        }
    }
}

/* Writes out a sheet's lines that land within the patch. `heads` start at the patch's column. */
static sheet_part gather_part(const sheet_tile *tile, const int32_t *heads, const emt_sheet *sheet,
                              const emt_patch *patch, sheet_line *lines)
{
    const emt_lattice *lattice = &tile->model->lattice;
    const emt_run *runs = lattice->runs + (ptrdiff_t)tile->planes[0] * lattice->lines;
    const int32_t *next = tile->next, *places = tile->places;
    const float *weights = tile->weights;
    sheet_line *restrict line = lines;
    int first = INT32_MAX, end = 0, columns = patch->columns - sheet->splat_taps + 1;
    for (int column = 0; column < columns; column++)
        for (ptrdiff_t n = heads[column]; n >= 0; n = next[n]) {
            emt_run run = runs[n];
            if (!run.end) continue;
            uint64_t start = (uint32_t)run.first / EMT_LINE_ALIGNMENT;
            uint64_t stop = ((uint32_t)run.end + EMT_LINE_ALIGNMENT - 1) / EMT_LINE_ALIGNMENT;
            line->offset = run.offset;
            line->slot = (uint64_t)column << 32 | start << 16 | stop;
            line->phase = places[n] & (PHASES - 1), line->weight = weights[n];
            first = least(first, run.first), end = most(end, run.end), line++;
        }
    if (line == lines) return (sheet_part){0};
    int low = (int)(lines->slot >> 32), high = (int)(line[-1].slot >> 32) + sheet->splat_taps;
    line->slot = UINT64_MAX;
    return (sheet_part){sheet,
                        lines,
                        (int)(line - lines),
                        {patch->column + low, patch->column + high},
                        {first, end},
                        {patch->row, patch->row + patch->rows}};
}

/* Some taps of lines that share a slot. They start at `first` after their offsets. */
INLINE void move_together(const sheet_line *lines, const int count, const float *splats,
                          ptrdiff_t all_taps, const int taps, float *packed, int64_t first,
                          ptrdiff_t points, float *sheet, ptrdiff_t stride, const int back)
{
    enum { VECTORS = EMT_LINE_ALIGNMENT / LANES };
    vfloat weights[MOST_TOGETHER][3];
    float *voxels[MOST_TOGETHER];
    uintptr_t later[MOST_TOGETHER];
    for (int n = 0; n < count; n++) {
        for (int t = 0; t < taps; t++)
            weights[n][t] = v_set(splats[lines[n].phase * all_taps + t]) * lines[n].weight;
        voxels[n] = packed + (lines[n].offset + first);
        later[n] = (uintptr_t)packed +
                   sizeof(float) * (uintptr_t)(lines[n + MOST_TOGETHER].offset + first);
    }
    for (ptrdiff_t step = 0; step < points; step += EMT_LINE_ALIGNMENT) {
        vfloat sums[3][VECTORS];
        for (int t = 0; t < taps; t++)
            for (int v = 0; v < VECTORS; v++)
                sums[t][v] = v_load(sheet + t * stride + step + v * LANES);
        for (int n = 0; n < count; n++) {
            /* Lines are far apart, where the processor would not look by itself. */
            __builtin_prefetch((const void *)(later[n] + sizeof(float) * (size_t)step));
            for (int v = 0; v < VECTORS; v++) {
                vfloat value = v_load(voxels[n] + step + v * LANES);
                for (int t = 0; t < taps; t++)
                    if (back)
                        value = v_fma(weights[n][t], sums[t][v], value);
                    else
                        sums[t][v] = v_fma(weights[n][t], value, sums[t][v]);
                if (back) v_store(voxels[n] + step + v * LANES, value);
            }
        }
        for (int t = 0; !back && t < taps; t++)
            for (int v = 0; v < VECTORS; v++)
                v_store(sheet + t * stride + step + v * LANES, sums[t][v]);
    }
}

/* Taps `first_tap` to `first_tap + taps` of every line. */
INLINE void move_taps(const sheet_tile *tile, const sheet_part *part, int first_tap, const int taps,
                      const int back)
{
    const ptrdiff_t stride = tile->sheet_stride, all_taps = part->sheet->splat_taps;
    const float *splats = tile->model->splats + part->sheet->splat + first_tap;
    float *const columns = tile->sheet + first_tap * stride, *const packed = tile->packed;
    const int64_t origin = tile->origin;
    const int first_column = (int)(part->lines->slot >> 32);
    const int start = part->points[0] & -EMT_LINE_ALIGNMENT, stop = part->points[1];
    const sheet_line *line = part->lines, *const after = line + part->count;
    while (line < after) {
        uint64_t slot = line->slot;
        int first = most((uint16_t)(slot >> 16) * EMT_LINE_ALIGNMENT, start);
        int points = least((uint16_t)slot * EMT_LINE_ALIGNMENT, stop) - first;
        float *sheet = columns + ((int)(slot >> 32) - first_column) * stride + first;
#define MOVE(count)                                                                                \
    (move_together(line, count, splats, all_taps, taps, packed, first - origin, points, sheet,     \
                   stride, back),                                                                  \
     line += count)
        if (points <= 0)
            line++;
        else if (line[1].slot != slot)
            MOVE(1);
        else if (line[2].slot != slot)
            MOVE(2);
        else if (line[3].slot != slot || taps > 2)
            MOVE(3);
        else
            MOVE(4);
#undef MOVE
    }
}

INLINE void move_lines(const sheet_tile *tile, const sheet_part *part, const int back)
{
    for (int done = 0, taps = part->sheet->splat_taps; done < taps;) {
        int left = taps - done, now = left == 2 || left == 4 ? 2 : 3;
        if (now == 2)
            move_taps(tile, part, done, 2, back);
        else
            move_taps(tile, part, done, 3, back);
        done += now;
    }
}
