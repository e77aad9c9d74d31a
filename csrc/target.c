/* All that is vectorised. The build compiles this file once for each instruction set. */
#include "median.h"
#include "ray/joseph.h"
#include "ray/survey.h"
#include "targets.h"
#include "voxel/blur_loops.h"
#include "voxel/walk.h"

const target TARGETED(emt_target) = {
    .splat = splat,
    .sample = sample,
    .blur = run_blur,
    .integrate = integrate_ray,
    .spread = spread_ray,
    .survey = run_survey,
    .median = median_line,
};
