#include "canvas.h"

#include <math.h>
#include <string.h>

/* A voxel reaches pixels less than 1 away. The rest allows for rounding. */
static const double REACH = 1.25;

static int round_up(int n, int step) { return (n + step - 1) / step * step; }

/* Vectors that start in the last row must not run into the next column. */
static int pixel_stride(const emt_pinhole *model)
{
    return round_up(model->rows + 2 * BORDER + MAX_LANES + 1, MAX_LANES);
}

static int cell_stride(const emt_pinhole *model) { return 4 * (model->rows + 2 * BORDER); }

static size_t plane_size(const emt_pinhole *model, int stride)
{
    return (size_t)round_up(stride, MAX_LANES) * (size_t)(model->columns + 2 * BORDER);
}

size_t emt_pinhole_scratch(const emt_pinhole *model, int forward)
{
    size_t cells = plane_size(model, cell_stride(model));
    return plane_size(model, pixel_stride(model)) + (forward ? 2 : 1) * cells;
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

int emt_canvas_open(canvas *self, const emt_pinhole *model, const emt_exposure *exposure,
                    int first_column, int end_column, float *scratch)
{
    const int32_t *rows = exposure->rows, *columns = exposure->columns;
    self->exposure = exposure;
    self->upright = emt_is_upright(exposure);
    self->flipped = self->upright && exposure->row[2] < 0;
    self->first_column = BORDER + (columns[0] > first_column ? columns[0] : first_column);
    self->end_column = BORDER + (columns[1] < end_column ? columns[1] : end_column);
    self->first_row = BORDER + (self->flipped ? model->rows - rows[1] : rows[0]);
    self->end_row = self->first_row + rows[1] - rows[0];

    linear_form depth = self->depth = form_of(exposure->depth);
    self->column = mix(1, form_of(exposure->column), BORDER, depth);
    self->row = self->flipped ? mix(-1, form_of(exposure->row), BORDER + model->rows - 1, depth)
                              : mix(1, form_of(exposure->row), BORDER, depth);
    self->edges[0] = mix(1, self->column, REACH - self->first_column, depth);
    self->edges[1] = mix(-1, self->column, REACH + self->end_column - 1, depth);
    self->edges[2] = mix(1, self->row, REACH - self->first_row, depth);
    self->edges[3] = mix(-1, self->row, REACH + self->end_row - 1, depth);
    self->whole_depth = exposure->near_depth;
    for (int axis = 0; axis < 3; axis++)
        self->whole_depth = fmax(self->whole_depth, exposure->split_depth[axis]);

    self->pixel_stride = pixel_stride(model);
    self->cell_stride = cell_stride(model);
    self->last_cell = (uint32_t)(self->cell_stride * (model->columns + 2 * BORDER) - 4);
    self->pixels = scratch;
    self->cells[0] = scratch + plane_size(model, self->pixel_stride);
    self->cells[1] = self->cells[0] + plane_size(model, self->cell_stride);
    return self->first_column < self->end_column && self->first_row < self->end_row;
}

static void clear_columns(const canvas *self, float *plane, int stride)
{
    size_t count = (size_t)(self->end_column - self->first_column + 2 * BORDER);
    memset(plane + (size_t)(self->first_column - BORDER) * stride, 0,
           count * stride * sizeof(float));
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

/* Where a canvas row starts in a [rows][columns] array, less the border. */
static ptrdiff_t row_start(const canvas *self, const emt_pinhole *model, int index, int row)
{
    int detector_row = self->flipped ? model->rows - 1 - (row - BORDER) : row - BORDER;
    return ((ptrdiff_t)index * model->rows + detector_row) * model->columns - BORDER;
}

static void cells_to_pixels(const canvas *self)
{
    for (int column = self->first_column; column < self->end_column; column++) {
        float *restrict pixels = self->pixels + (size_t)column * self->pixel_stride;
        for (int row = self->first_row; row < self->end_row; row++) {
            float sum = 0;
            for (int plane = 0; plane < 2; plane++) {
                const float *left =
                    self->cells[plane] + (size_t)column * self->cell_stride + 4 * row;
                const float *right = left - self->cell_stride + 2;
                sum += ((left[0] - left[1]) + left[1 - 4]) + ((right[0] - right[1]) + right[1 - 4]);
            }
            pixels[row] = sum;
        }
    }
}

static void pixels_to_cells(const canvas *self)
{
    for (int column = self->first_column - BORDER; column <= self->end_column; column++) {
        const float *restrict left = self->pixels + (size_t)column * self->pixel_stride;
        const float *restrict right = left + self->pixel_stride;
        float *restrict cells = self->cells[0] + (size_t)column * self->cell_stride;
        for (ptrdiff_t row = self->first_row - BORDER; row <= self->end_row; row++) {
            cells[4 * row] = left[row];
            cells[4 * row + 1] = left[row + 1] - left[row];
            cells[4 * row + 2] = right[row];
            cells[4 * row + 3] = right[row + 1] - right[row];
        }
    }
}

void emt_canvas_add_to(const canvas *self, const emt_pinhole *model, float *projections)
{
    if (!self->upright) cells_to_pixels(self);
    for (int row = self->first_row; row < self->end_row; row++) {
        ptrdiff_t target = row_start(self, model, self->exposure->projection, row);
        ptrdiff_t response = row_start(self, model, self->exposure->response, row);
        for (ptrdiff_t column = self->first_column; column < self->end_column; column++)
            projections[target + column] += model->responses[response + column] *
                                            self->pixels[column * self->pixel_stride + row];
    }
}

void emt_canvas_fill_from(const canvas *self, const emt_pinhole *model, const float *projections)
{
    clear_columns(self, self->pixels, self->pixel_stride);
    for (int row = self->first_row; row < self->end_row; row++) {
        ptrdiff_t source = row_start(self, model, self->exposure->projection, row);
        ptrdiff_t response = row_start(self, model, self->exposure->response, row);
        for (ptrdiff_t column = self->first_column; column < self->end_column; column++)
            self->pixels[column * self->pixel_stride + row] =
                model->responses[response + column] * projections[source + column];
    }
    if (!self->upright) pixels_to_cells(self);
}
