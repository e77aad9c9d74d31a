/* A separable blur whose taps differ from pixel to pixel. */
#ifndef EMITOMO_BLUR_H
#define EMITOMO_BLUR_H

#include <stddef.h>

/* It works in place on a frame of `rows` x `columns` pixels. The window gets the result, and the
 * frame must be valid for `radius` pixels around it. What lies outside the window is spoilt. */
typedef struct blur {
    float *pixels, *spare; /* both [rows][stride] */
    ptrdiff_t stride;
    int rows, columns;
    int first_row, end_row, first_column, end_column;
    int radius;
    const float *column_taps, *row_taps;
} blur;

#endif
