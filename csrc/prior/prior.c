#include "prior.h"

#include <omp.h>

#include "denormals.h"
#include "targets.h"
#include "team.h"

int emt_evaluate_prior(const emt_prior *prior)
{
    int failed = 0;
#pragma omp parallel num_threads(emt_team(prior->threads)) reduction(| : failed)
    {
        uint64_t mode = flush_denormals();
        int64_t planes = prior->shape[0], part = omp_get_thread_num();
        int first = (int)(planes * part / omp_get_num_threads());
        int end = (int)(planes * (part + 1) / omp_get_num_threads());
        if (first < end) failed = !emt_target(prior->kernel)->penalise(prior, first, end);
        set_float_mode(mode);
    }
    return !failed;
}
