/* Resamples a sheet onto the detector's rows, with its transmissions, and the adjoint.
 * A strip of its columns is transposed first, so that the lanes share each row's weights. */
#include <math.h>

#include "lines.h"

/* For each target: its first source, and a weight for each source from there on. */
typedef struct {
    const float *entries;
    int taps;
} tap_table;

INLINE tap_table table_of(const emt_sheet_model *model, const emt_resampling *way, int back)
{
    return (tap_table){model->resampling_taps + way->start[back], way->taps[back]};
}

INLINE int takes_from(tap_table table, int target, const int sources[2])
{
    int first = (int)table.entries[(ptrdiff_t)target * (table.taps + 1)];
    return first < sources[1] && first + table.taps > sources[0];
}

/* Narrows the targets to those near the sources, which land at base + n * step. */
INLINE void narrow(int targets[2], const int sources[2], float base, float step, float reach)
{
    float a = base + step * (float)sources[0], b = base + step * (float)(sources[1] - 1);
    float low = (a < b ? a : b) - reach + 0.9f, high = (a < b ? b : a) + reach + 1.1f;
    float first = (float)targets[0], end = (float)targets[1];
    low = low > first ? low : first, high = high < end ? high : end;
    targets[0] = (int)(low < end ? low : end), targets[1] = (int)(high > first ? high : first);
}

/* And to those that take from them, so that none reads further off than its taps. */
INLINE void narrow_exactly(int targets[2], tap_table table, const int sources[2])
{
    while (targets[0] < targets[1] && !takes_from(table, targets[0], sources))
        targets[0]++;
    while (targets[0] < targets[1] && !takes_from(table, targets[1] - 1, sources))
        targets[1]--;
}

/* Whether anything is left. */
INLINE int narrow_part(const emt_sheet_model *model, sheet_part *part)
{
    const emt_resampling *way = model->resamplings + part->sheet->resampling;
    float reach = 0.5f * (1 + way->width + way->third), per_row = 1 / way->step;
    narrow(part->rows, part->points, way->row, way->step, reach);
    narrow(part->points, part->rows, -way->row * per_row, per_row, reach * fabsf(per_row));
    return part->rows[0] < part->rows[1] && part->points[0] < part->points[1];
}

/* The tables of all sheets are too large for the nearer caches. */
INLINE void prefetch_tables(const emt_sheet_model *model, const sheet_part *part, const int back)
{
    tap_table table = table_of(model, model->resamplings + part->sheet->resampling, back);
    const int *targets = back ? part->points : part->rows;
    for (ptrdiff_t n = targets[0] * (table.taps + 1); n < targets[1] * (table.taps + 1); n += 16)
        __builtin_prefetch(table.entries + n);
    if (!model->transmissions) return;
    const emt_sheet *sheet = part->sheet;
    int first = part->columns[0] - sheet->table_column,
        end = part->columns[1] - sheet->table_column;
    if (first < 0 || end > sheet->table_columns) return;
    int shift = model->row_shift, last = ((part->rows[1] - 1) >> shift) + (shift > 0);
    for (ptrdiff_t row = part->rows[0] >> shift; row <= last; row++) {
        const uint16_t *entries = model->transmissions + sheet->table + row * sheet->table_columns;
        for (int column = first; column < end; column += 32)
            __builtin_prefetch(entries + column, 0, 2);
        __builtin_prefetch(entries + end - 1, 0, 2);
    }
}

/* What one sheet's resampling needs. */
typedef struct {
    const sheet_tile *tile;
    tap_table table;
    int points[2], rows[2];
    float *patch; /* at its first row and the strip's first column */
    ptrdiff_t patch_stride;
    int first_row;
    const uint16_t *transmissions; /* likewise, but at the frame's first row; or NULL */
    ptrdiff_t table_stride;
    float *columns; /* the strip's in the sheet */
    int wanted;     /* the columns from there on */
} strip;

INLINE vfloat transmitted(const strip *at, int row, int vector, vfloat value)
{
    int shift = at->tile->model->row_shift, between = row & ((1 << shift) - 1);
    const uint16_t *entry = at->transmissions + (row >> shift) * at->table_stride + vector * LANES;
    vfloat share = v_load_u16(entry);
    if (between)
        share = v_mix(share, v_load_u16(entry + at->table_stride),
                      v_set((float)between / (float)(1 << shift)));
    return value * (share * (1.0f / UINT16_MAX));
}

/* `from` is [source][vectors]. */
INLINE void weigh_sources(tap_table table, int target, const float *from, const int vectors,
                          vfloat sums[STRIP_VECTORS])
{
    const float *entry = table.entries + (ptrdiff_t)target * (table.taps + 1);
    from += (ptrdiff_t)entry[0] * vectors * LANES;
    for (int v = 0; v < vectors; v++)
        sums[v] = v_load(from + v * LANES) * entry[1];
    for (int t = 1; t < table.taps; t++)
        for (int v = 0; v < vectors; v++)
            sums[v] = v_fma(v_load(from + (t * vectors + v) * LANES), v_set(entry[t + 1]), sums[v]);
}

INLINE void zero_around(float *values, const int range[2], int taps, int width)
{
    for (int n = 0; n < taps * width; n += LANES) {
        v_store(values + (range[0] - taps) * width + n, v_set(0));
        v_store(values + range[1] * width + n, v_set(0));
    }
}

INLINE void strip_to_rows(const strip *given, const int vectors)
{
    const strip at = *given;
    const int width = vectors * LANES;
    const ptrdiff_t stride = at.tile->sheet_stride;
    float *const points = at.tile->points;
    for (int v = 0; v < vectors; v++)
        for (int k = at.points[0] & -4; k < at.points[1]; k += 4) {
            vfloat four[4];
            v_load_across(at.columns + v * LANES * stride + k, stride, four);
            for (int n = 0; n < 4; n++)
                v_store(points + (k + n) * width + v * LANES, four[n]);
        }
    zero_around(points, at.points, at.table.taps, width);
    for (int row = at.rows[0]; row < at.rows[1]; row++) {
        vfloat sums[STRIP_VECTORS];
        weigh_sources(at.table, row, points, vectors, sums);
        float *pixels = at.patch + (row - at.first_row) * at.patch_stride;
        for (int v = 0; v < vectors; v++) {
            vfloat sum = at.transmissions ? transmitted(&at, row, v, sums[v]) : sums[v];
            v_store(pixels + v * LANES, v_load(pixels + v * LANES) + sum);
        }
    }
}

INLINE void rows_to_strip(const strip *given, const int vectors)
{
    const strip at = *given;
    const int width = vectors * LANES;
    const ptrdiff_t stride = at.tile->sheet_stride;
    float *const pixels = at.tile->pixels, *const points = at.tile->points;
    zero_around(pixels, at.rows, at.table.taps, width);
    for (int row = at.rows[0]; row < at.rows[1]; row++)
        for (int v = 0; v < vectors; v++) {
            vfloat value = v_load(at.patch + (row - at.first_row) * at.patch_stride + v * LANES);
            v_store(pixels + row * width + v * LANES,
                    at.transmissions ? transmitted(&at, row, v, value) : value);
        }
    int whole[2] = {at.points[0] & -LANES, (at.points[1] + LANES - 1) & -LANES};
    for (int n = whole[0] * width; n < at.points[0] * width; n += LANES)
        v_store(points + n, v_set(0));
    for (int n = at.points[1] * width; n < whole[1] * width; n += LANES)
        v_store(points + n, v_set(0));
    for (int k = at.points[0]; k < at.points[1]; k++) {
        vfloat sums[STRIP_VECTORS];
        weigh_sources(at.table, k, pixels, vectors, sums);
        for (int v = 0; v < vectors; v++)
            v_store(points + k * width + v * LANES, sums[v]);
    }
    for (int column = 0; column < least(width, at.wanted); column += 4)
        for (int k = whole[0]; k < whole[1]; k += LANES) {
            vfloat four[4];
            v_load_across(points + k * width + column, width, four);
            for (int n = 0; n < 4; n++)
                v_store(at.columns + (column + n) * stride + k, four[n]);
        }
}

INLINE void resample_strips(strip at, const int back)
{
    for (int left = (at.wanted + LANES - 1) / LANES; left > 0; left -= STRIP_VECTORS) {
        if (left == 1)
            back ? rows_to_strip(&at, 1) : strip_to_rows(&at, 1);
        else if (left == 2)
            back ? rows_to_strip(&at, 2) : strip_to_rows(&at, 2);
        else if (left == 3)
            back ? rows_to_strip(&at, 3) : strip_to_rows(&at, 3);
        else
            back ? rows_to_strip(&at, 4) : strip_to_rows(&at, 4);
        if (left <= STRIP_VECTORS) break;
        at.patch += STRIP_VECTORS * LANES, at.wanted -= STRIP_VECTORS * LANES;
        at.columns += STRIP_VECTORS * LANES * at.tile->sheet_stride;
        if (at.transmissions) at.transmissions += STRIP_VECTORS * LANES;
    }
}

INLINE void zero_sheet(const sheet_tile *tile, int columns, int first, int end)
{
    const ptrdiff_t stride = tile->sheet_stride;
    float *const sheet = tile->sheet;
    for (int k = first; k < end; k += EMT_LINE_ALIGNMENT)
        for (int column = 0; column < columns; column++)
            for (int lane = 0; lane < EMT_LINE_ALIGNMENT; lane += LANES)
                v_store(sheet + column * stride + k + lane, v_set(0));
}

/* From a sheet's lines to the pixels of a patch, or back. */
INLINE void project_part(const sheet_tile *tile, sheet_part *part, const emt_patch *patch,
                         float *pixels, ptrdiff_t stride, const int back)
{
    const emt_sheet_model *model = tile->model;
    const emt_sheet *sheet = part->sheet;
    tap_table table = table_of(model, model->resamplings + sheet->resampling, back);
    int *points = part->points, *rows = part->rows, columns = part->columns[1] - part->columns[0];
    narrow_exactly(back ? points : rows, table, back ? rows : points);
    strip at = {tile,
                table,
                {points[0], points[1]},
                {rows[0], rows[1]},
                pixels + (part->columns[0] - patch->column),
                stride,
                patch->row,
                NULL,
                sheet->table_columns,
                tile->sheet,
                columns};
    if (model->transmissions) {
        int first = part->columns[0] - sheet->table_column;
        if (first < 0 || first + columns > sheet->table_columns) return; /* the plan rules it out */
        at.transmissions = model->transmissions + sheet->table + first;
    }
    int first = points[0] & -EMT_LINE_ALIGNMENT, end = (int)emt_aligned(points[1]);
    if (back) {
        zero_sheet(tile, columns, first, points[0] & -LANES);
        if (end - points[1] >= LANES) zero_sheet(tile, columns, end - EMT_LINE_ALIGNMENT, end);
        resample_strips(at, 1);
        move_lines(tile, part, 1);
    } else {
        zero_sheet(tile, (columns + LANES - 1) & -LANES, first, end);
        move_lines(tile, part, 0);
        resample_strips(at, 0);
    }
}

/* Into the tile's parts. Gives their number. */
INLINE int gather_layer(const sheet_tile *tile, const emt_sheet *sheets, const emt_layer *layer,
                        const emt_patch *patch, column_window window)
{
    sheet_line *lines = tile->sorted;
    sheet_part *part = tile->parts;
    for (int s = layer->sheets[0]; s < layer->sheets[1]; s++) {
        if (!tile->has_lines[s]) continue;
        const int32_t *heads = tile->heads + first_list(s, window) + (patch->column - window.first);
        *part = gather_part(tile, heads, sheets + s, patch, lines);
        if (part->count && narrow_part(tile->model, part)) lines += part++->count + 1;
    }
    return (int)(part - tile->parts);
}

/* `patches` are the block's of the exposure's view. */
INLINE void project_exposure(const sheet_tile *tile, const emt_sheet_exposure *exposure,
                             float *patches, const int back)
{
    const emt_sheet_model *model = tile->model;
    column_window window = window_of(tile, exposure);
    if (window.count) link_lines(tile, exposure, window);
    for (int n = exposure->layers[0]; n < exposure->layers[1]; n++) {
        const emt_patch *patch = model->patches + (ptrdiff_t)n * model->blocks + tile->block;
        if (!patch->rows || !patch->columns) continue;
        /* A row's last vector would overlap the next row, and wait for its store. */
        ptrdiff_t stride = back ? patch->columns : emt_aligned(patch->columns + LANES);
        float *own = patches + patch->offset, *pixels = back ? own : tile->canvas;
        if (!back) memset(pixels, 0, (size_t)(patch->rows * stride) * sizeof(float));
        int count = gather_layer(tile, model->sheets + exposure->first_sheet, model->layers + n,
                                 patch, window);
        for (int part = 0; part < count; part++) {
            if (part + 1 < count) prefetch_tables(model, tile->parts + part + 1, back);
            project_part(tile, tile->parts + part, patch, pixels, stride, back);
        }
        for (int row = 0; !back && row < patch->rows; row++)
            memcpy(own + row * patch->columns, pixels + row * stride,
                   (size_t)patch->columns * sizeof(float));
    }
}

static void sheets_forward(const sheet_tile *tile, const emt_sheet_exposure *exposure,
                           float *patches)
{
    project_exposure(tile, exposure, patches, 0);
}

static void sheets_back(const sheet_tile *tile, const emt_sheet_exposure *exposure, float *patches)
{
    project_exposure(tile, exposure, patches, 1);
}
