/* The transmission of a line of voxels, from the four lines of the table around it. */
#include "line.h"

typedef struct {
    const uint16_t *lines[4];
    float weights[4];
    int on_a_line; /* the first has all the weight */
} neighbours;

/* The support lies within the table, as the bindings check. */
INLINE neighbours find_neighbours(const canvas *on, int i, int j, int k)
{
    const emt_transmission *table = &on->model->transmission;
    int x = i - table->first[0], y = j - table->first[1];
    int m = x / table->step[0], n = y / table->step[1];
    float right = (float)(x - m * table->step[0]) / (float)table->step[0];
    float up = (float)(y - n * table->step[1]) / (float)table->step[1], unit = 1.0f / UINT16_MAX;
    ptrdiff_t nz = on->model->nz,
              plane = (ptrdiff_t)on->exposure->transmission * table->lines[0] + m;
    const uint16_t *first = table->values + (plane * table->lines[1] + n) * nz + k;
    ptrdiff_t along_x = right > 0 ? table->lines[1] * nz : 0, along_y = up > 0 ? nz : 0;
    return (neighbours){
        {first, first + along_y, first + along_x, first + along_x + along_y},
        {unit * (1 - right) * (1 - up), unit * (1 - right) * up, unit * right * (1 - up),
         unit * right * up},
        !along_x && !along_y,
    };
}

INLINE vfloat transmission_at(const neighbours *near, int k)
{
    vfloat sum = v_load_u16(near->lines[0] + k) * near->weights[0];
    if (!near->on_a_line)
        for (int n = 1; n < 4; n++)
            sum = v_fma(v_load_u16(near->lines[n] + k), v_set(near->weights[n]), sum);
    return sum;
}
