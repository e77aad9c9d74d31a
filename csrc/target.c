/* All that is vectorised. The build compiles this file once for each instruction set. */
#include "events/lines.h"
#include "filter.h"
#include "median.h"
#include "prior/pairs.h"
#include "ray/joseph.h"
#include "ray/transmission.h"
#include "scatter/partners.h"
#include "sinogram/time_bins.h"
#include "targets.h"
#include "voxel/blur_loops.h"
#include "voxel/walk.h"

extern const struct sheet_target TARGETED(emt_sheet_target);

const target TARGETED(emt_target) = {
    .splat = splat,
    .sample = sample,
    .blur = run_blur,
    .integrate = integrate_ray,
    .spread = spread_ray,
    .integrate_line = integrate_line,
    .spread_line = spread_line,
    .transmission_table = fill_transmission_table,
    .median = median_line,
    .integrate_path = {integrate_path, integrate_timed_path},
    .spread_path = {spread_path, spread_timed_path},
    .weigh = weigh_runs,
    .penalise = penalise_planes,
    .scatter = scatter_to_partners,
    .sheets = &TARGETED(emt_sheet_target),
};
