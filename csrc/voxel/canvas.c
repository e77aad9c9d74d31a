#include "canvas.h"

#include <math.h>
#include <string.h>

#include "blur.h"
#include "simd/simd.h"
#include "targets.h"

/* A voxel reaches pixels less than 1 away. The rest allows for rounding. */
static const double REACH = 1.25;

static int round_up(int n, int step) { return (n + step - 1) / step * step; }
static int border(const emt_voxel_model *model) { return model->margin + GUARD; }
static int canvas_rows(const emt_voxel_model *model) { return model->rows + 2 * border(model); }

/* Vectors that start in the last row must not run into the next column. */
static int pixel_stride(const emt_voxel_model *model)
{
    return round_up(canvas_rows(model) + MAX_LANES + 1, MAX_LANES);
}

static size_t plane_size(const emt_voxel_model *model, int stride)
{
    return (size_t)round_up(stride, MAX_LANES) * (size_t)(model->columns + 2 * border(model));
}

size_t emt_canvas_size(const emt_voxel_model *model, int forward)
{
    size_t cells = plane_size(model, 4 * canvas_rows(model));
    return plane_size(model, pixel_stride(model)) + (forward ? 2 : 1) * cells;
}

static int frame_stride(const emt_voxel_model *model)
{
    return round_up(model->columns + 4 * model->margin + 2 * MAX_LANES, MAX_LANES);
}

size_t emt_frame_size(const emt_voxel_model *model)
{
    return 2 * (size_t)frame_stride(model) * (size_t)(model->rows + 4 * model->margin);
}

int emt_is_upright(const emt_exposure *exposure)
{
    return exposure->column[2] == 0 && exposure->depth[2] == 0 && exposure->row[2] != 0;
}

static linear_form form_of(const double f[4]) { return (linear_form){f[0], f[1], f[2], f[3]}; }

/* a * f + b * g */
static linear_form mix(double a, linear_form f, double b, linear_form g)
{
    return (linear_form){a * f.i + b * g.i, a * f.j + b * g.j, a * f.k + b * g.k,
                         a * f.constant + b * g.constant};
}

static window grown(window w, int by, int shift)
{
    return (window){w.first_row - by + shift, w.end_row + by + shift, w.first_column - by + shift,
                    w.end_column + by + shift};
}

int emt_canvas_open(canvas *self, const emt_voxel_model *model, const emt_exposure *exposure,
                    int first_column, int end_column, float *scratch)
{
    const int32_t *rows = exposure->rows, *columns = exposure->columns;
    window counted = {rows[0], rows[1], columns[0] > first_column ? columns[0] : first_column,
                      columns[1] < end_column ? columns[1] : end_column};
    *self = (canvas){.model = model, .exposure = exposure, .counted = counted};
    self->upright = emt_is_upright(exposure);
    self->flipped = self->upright && exposure->row[2] < 0;
    if (self->flipped) {
        counted.first_row = model->rows - rows[1];
        counted.end_row = model->rows - rows[0];
    }
    window drawn = self->drawn = grown(counted, exposure->blur_radius, border(model));

    linear_form depth = self->depth = form_of(exposure->depth), row = form_of(exposure->row);
    self->distance = form_of(exposure->distance);
    self->column = mix(1, form_of(exposure->column), border(model), depth);
    self->row = self->flipped ? mix(-1, row, border(model) + model->rows - 1, depth)
                              : mix(1, row, border(model), depth);
    self->edges[0] = mix(1, self->column, REACH - drawn.first_column, depth);
    self->edges[1] = mix(-1, self->column, REACH + drawn.end_column - 1, depth);
    self->edges[2] = mix(1, self->row, REACH - drawn.first_row, depth);
    self->edges[3] = mix(-1, self->row, REACH + drawn.end_row - 1, depth);
    self->whole_depth = exposure->near_depth;
    for (int axis = 0; axis < 3; axis++)
        self->whole_depth = fmax(self->whole_depth, exposure->split_depth[axis]);

    self->pixel_stride = pixel_stride(model);
    self->cell_stride = 4 * canvas_rows(model);
    self->last_cell = (uint32_t)(self->cell_stride * (model->columns + 2 * border(model)) - 4);
    self->pixels = scratch;
    self->cells[0] = scratch + plane_size(model, self->pixel_stride);
    self->cells[1] = self->cells[0] + plane_size(model, self->cell_stride);
    return counted.first_column < counted.end_column && counted.first_row < counted.end_row;
}

static void clear_columns(const canvas *self, float *plane, int stride)
{
    window touched = grown(self->drawn, GUARD, 0);
    size_t count = (size_t)(touched.end_column - touched.first_column);
    memset(plane + (size_t)touched.first_column * stride, 0, count * stride * sizeof(float));
}

void emt_canvas_clear(const canvas *self)
{
    if (self->upright) {
        clear_columns(self, self->pixels, self->pixel_stride);
    } else {
        clear_columns(self, self->cells[0], self->cell_stride);
        clear_columns(self, self->cells[1], self->cell_stride);
    }
}

static void cells_to_pixels(const canvas *self)
{
    window drawn = self->drawn;
    for (ptrdiff_t column = drawn.first_column; column < drawn.end_column; column++) {
        float *restrict pixels = self->pixels + column * self->pixel_stride;
        for (ptrdiff_t row = drawn.first_row; row < drawn.end_row; row++) {
            float sum = 0;
            for (int plane = 0; plane < 2; plane++) {
                const float *left = self->cells[plane] + column * self->cell_stride + 4 * row;
                const float *right = left - self->cell_stride + 2;
                sum += ((left[0] - left[1]) + left[1 - 4]) + ((right[0] - right[1]) + right[1 - 4]);
            }
            pixels[row] = sum;
        }
    }
}

static void pixels_to_cells(const canvas *self)
{
    window drawn = self->drawn;
    for (ptrdiff_t column = drawn.first_column - GUARD; column <= drawn.end_column; column++) {
        const float *restrict left = self->pixels + column * self->pixel_stride;
        const float *restrict right = left + self->pixel_stride;
        float *restrict cells = self->cells[0] + column * self->cell_stride;
        for (ptrdiff_t row = drawn.first_row - GUARD; row <= drawn.end_row; row++) {
            cells[4 * row] = left[row];
            cells[4 * row + 1] = left[row + 1] - left[row];
            cells[4 * row + 2] = right[row];
            cells[4 * row + 3] = right[row + 1] - right[row];
        }
    }
}

/* to[n * to_stride + m] = from[m * from_stride + n], for m < lines and n < length. */
static void copy_transposed(float *to, ptrdiff_t to_stride, const float *from,
                            ptrdiff_t from_stride, int lines, int length)
{
    for (int m = 0; m < lines; m += 4) {
        int n = 0;
        for (; m + 4 <= lines && n + 4 <= length; n += 4) {
            vfloat block[4];
            for (int q = 0; q < 4; q++)
                block[q] = v_load(from + (m + q) * from_stride + n);
            transpose(block);
            for (int q = 0; q < 4; q++)
                v_store(to + (n + q) * to_stride + m, block[q]);
        }
        for (; n < length; n++)
            for (int q = m; q < m + 4 && q < lines; q++)
                to[n * to_stride + q] = from[q * from_stride + n];
    }
}

/* Copy the drawn window between the canvas and the frame, which lies as the detector does. */
static void exchange(const canvas *self, float *frame, int to_frame)
{
    window drawn = self->drawn;
    window place = grown(self->counted, self->exposure->blur_radius, 2 * self->model->margin);
    ptrdiff_t stride = frame_stride(self->model);
    float *first =
        frame + (self->flipped ? place.end_row - 1 : place.first_row) * stride + place.first_column;
    float *pixels =
        self->pixels + (ptrdiff_t)drawn.first_column * self->pixel_stride + drawn.first_row;
    int rows = drawn.end_row - drawn.first_row, columns = drawn.end_column - drawn.first_column;
    if (self->flipped) stride = -stride;
    if (to_frame)
        copy_transposed(first, stride, pixels, self->pixel_stride, columns, rows);
    else
        copy_transposed(pixels, self->pixel_stride, first, stride, rows, columns);
}

static void blur_frame(const canvas *self, float *frame, int adjoint)
{
    const emt_voxel_model *model = self->model;
    int radius = self->exposure->blur_radius;
    if (radius == 0) return;
    window result = grown(self->counted, adjoint ? radius : 0, 2 * model->margin);
    int rows = model->rows + 4 * model->margin, columns = model->columns + 4 * model->margin;
    ptrdiff_t taps = 2 * radius + 1;
    const float *column_taps =
        model->taps + self->exposure->taps + adjoint * taps * (rows + columns);
    emt_target(model->kernel)
        ->blur(&(blur){frame, frame + emt_frame_size(model) / 2, frame_stride(model), rows, columns,
                       result.first_row, result.end_row, result.first_column, result.end_column,
                       radius, column_taps, column_taps + taps * columns});
}

static float *frame_row(const emt_voxel_model *model, float *frame, ptrdiff_t row)
{
    return frame + (row + 2 * model->margin) * frame_stride(model) + 2 * model->margin;
}

static ptrdiff_t row_start(const emt_voxel_model *model, ptrdiff_t index, int row)
{
    return (index * model->rows + row) * model->columns;
}

void emt_canvas_add_to(const canvas *self, float *projections, float *frame)
{
    const emt_voxel_model *model = self->model;
    if (!self->upright) cells_to_pixels(self);
    exchange(self, frame, 1);
    blur_frame(self, frame, 0);
    window counted = self->counted;
    for (int row = counted.first_row; row < counted.end_row; row++) {
        float *restrict sums = projections + row_start(model, self->exposure->projection, row);
        const float *response = model->responses + row_start(model, self->exposure->response, row);
        const float *values = frame_row(model, frame, row);
        for (int column = counted.first_column; column < counted.end_column; column++)
            sums[column] += response[column] * values[column];
    }
}

void emt_canvas_fill_from(const canvas *self, const float *projections, float *frame)
{
    const emt_voxel_model *model = self->model;
    window counted = self->counted, read = grown(counted, 2 * self->exposure->blur_radius, 0);
    for (int row = read.first_row; row < read.end_row; row++) {
        float *restrict values = frame_row(model, frame, row);
        memset(values + read.first_column, 0,
               sizeof(float) * (read.end_column - read.first_column));
        if (row < counted.first_row || row >= counted.end_row) continue;
        const float *data = projections + row_start(model, self->exposure->projection, row);
        const float *response = model->responses + row_start(model, self->exposure->response, row);
        for (int column = counted.first_column; column < counted.end_column; column++)
            values[column] = response[column] * data[column];
    }
    blur_frame(self, frame, 1);
    clear_columns(self, self->pixels, self->pixel_stride);
    exchange(self, frame, 0);
    if (!self->upright) pixels_to_cells(self);
}
