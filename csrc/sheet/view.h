/* From a view's patches to its pixels, by way of a frame for each layer's blur; and back. */
#include <string.h>

#include "tile.h"
#include "voxel/blur_loops.h"

typedef struct {
    int columns[2], rows[2];
} window;

INLINE window widened(const emt_layer *layer, int by)
{
    return (window){{layer->columns[0] - by, layer->columns[1] + by},
                    {layer->rows[0] - by, layer->rows[1] + by}};
}

INLINE void zero_window(float *frame, ptrdiff_t stride, window within)
{
    for (int row = within.rows[0]; row < within.rows[1]; row++)
        memset(frame + row * stride + within.columns[0], 0,
               (size_t)(within.columns[1] - within.columns[0]) * sizeof(float));
}

INLINE void blur_layer(const emt_sheet_model *model, const emt_layer *layer, float *frame,
                       ptrdiff_t stride, window into, int back)
{
    int rows = frame_rows(model), columns = frame_columns(model), taps = 2 * layer->blur_radius + 1;
    const float *weights = model->blur_taps + layer->blur_taps + back * taps * (rows + columns);
    run_blur(&(blur){frame, frame + rows * stride, stride, rows, columns, into.rows[0],
                     into.rows[1], into.columns[0], into.columns[1], layer->blur_radius, weights,
                     weights + taps * columns});
}

/* Adds a patch to the frame, or fills it from there. Beyond the window it counts as zero. */
INLINE void move_patch(const emt_patch *patch, float *values, float *frame, ptrdiff_t stride,
                       window within, int back)
{
    int first = most(patch->column, within.columns[0]);
    int count = least(patch->column + patch->columns, within.columns[1]) - first;
    int first_row = most(patch->row, within.rows[0]);
    int end_row = least(patch->row + patch->rows, within.rows[1]);
    if (back && (count < patch->columns || end_row - first_row < patch->rows))
        memset(values, 0, (size_t)patch->rows * (size_t)patch->columns * sizeof(float));
    for (int row = first_row; row < end_row && count > 0; row++) {
        float *restrict own =
            values + (row - patch->row) * patch->columns + (first - patch->column);
        float *restrict pixels = frame + row * stride + first;
        if (back)
            memcpy(own, pixels, (size_t)count * sizeof(float));
        else
            for (int n = 0; n < count; n++)
                pixels[n] += own[n];
    }
}

INLINE void apply_response(const emt_sheet_model *model, const emt_layer *layer, float *projection,
                           float *frame, ptrdiff_t stride, int back)
{
    int border = 2 * model->margin, count = layer->columns[1] - layer->columns[0];
    const float *response =
        model->responses + (ptrdiff_t)layer->response * model->rows * model->columns;
    for (int row = layer->rows[0]; row < layer->rows[1]; row++) {
        ptrdiff_t at = (ptrdiff_t)(row - border) * model->columns + layer->columns[0] - border;
        float *restrict pixels = frame + row * stride + layer->columns[0], *restrict own =
                                                                               projection + at;
        if (back)
            for (int n = 0; n < count; n++)
                pixels[n] = response[at + n] * own[n];
        else
            for (int n = 0; n < count; n++)
                own[n] += response[at + n] * pixels[n];
    }
}

static void sheet_view(const emt_sheet_model *model, const emt_patches *patches, int n,
                       float *projection, float *frame, ptrdiff_t stride, int back)
{
    const int32_t *exposures = model->view_exposures + patches->views[n];
    const int64_t *starts = patches->starts + (ptrdiff_t)n * model->blocks;
    if (!back) memset(projection, 0, (size_t)model->rows * (size_t)model->columns * sizeof(float));
    for (int e = exposures[0]; e < exposures[1]; e++)
        for (int l = model->exposures[e].layers[0]; l < model->exposures[e].layers[1]; l++) {
            const emt_layer *layer = model->layers + l;
            const emt_patch *own = model->patches + (ptrdiff_t)l * model->blocks;
            int radius = layer->blur_radius, is_wanted = 0;
            for (int block = 0; block < model->blocks; block++)
                is_wanted |= starts[block] >= 0 && own[block].rows && own[block].columns;
            if (!is_wanted) continue;
            window spread = widened(layer, radius);
            zero_window(frame, stride, widened(layer, back ? 2 * radius : radius));
            if (back) apply_response(model, layer, projection, frame, stride, 1);
            if (back && radius) blur_layer(model, layer, frame, stride, spread, 1);
            for (int block = 0; block < model->blocks; block++)
                if (starts[block] >= 0)
                    move_patch(own + block, patches->buffer + starts[block] + own[block].offset,
                               frame, stride, spread, back);
            if (!back && radius) blur_layer(model, layer, frame, stride, widened(layer, 0), 0);
            if (!back) apply_response(model, layer, projection, frame, stride, 0);
        }
}
