/* Priors that are a sum over the pairs of neighbouring voxels. */
#ifndef EMITOMO_PRIOR_H
#define EMITOMO_PRIOR_H

#include "emitomo.h"

typedef enum { EMT_QUADRATIC, EMT_RELATIVE_DIFFERENCE } emt_potential;
typedef enum { EMT_VALUE, EMT_GRADIENT, EMT_HESSIAN_DIAGONAL } emt_derivative;

/* A pair belongs to the voxel that comes first in memory. The other is in one of 13 directions,
 * which are in the order of memory too: (0, 0, 1), (0, 1, -1), (0, 1, 0), ..., (1, 1, 1). */
enum { EMT_DIRECTIONS = 13 };

typedef struct emt_prior {
    int32_t shape[3];
    emt_potential potential;
    emt_derivative derivative;
    float gamma, epsilon;
    float weights[EMT_DIRECTIONS]; /* the same for (i, j, -1) and (i, j, 1) */
    const float *image;
    const float *kappa;   /* or NULL */
    const int32_t *links; /* bits 2n and 2n + 1 are a factor for direction n; or NULL */
    float *out;           /* a derivative, in the shape of the image */
    double *plane_values; /* or the value of the pairs that belong to each plane */
    emt_kernel kernel;
    int threads;
} emt_prior;

/* Nothing needs padding. Returns 0 if it runs out of memory. */
int emt_evaluate_prior(const emt_prior *prior);

#endif
