/* Keeps OpenMP's threads out of the way of Python's threads, of other ranks, and of fork. */
#define _GNU_SOURCE
#include "team.h"

#include <omp.h>
#include <sched.h>

#include "emitomo.h"

/* The size of the team that this thread last placed. */
static _Thread_local int placed;

#ifdef __linux__
static void add_place(int place, cpu_set_t *cores)
{
    int ids[CPU_SETSIZE], count = omp_get_place_num_procs(place);
    if (count > CPU_SETSIZE) return;
    omp_get_place_proc_ids(place, ids);
    for (int n = 0; n < count; n++)
        CPU_SET(ids[n], cores);
}

void emt_unpin_caller(void)
{
    cpu_set_t own, cores;
    if (omp_get_num_places() < 2 || sched_getaffinity(0, sizeof own, &own)) return;
    CPU_ZERO(&cores);
    add_place(0, &cores);
    if (!CPU_EQUAL(&own, &cores)) return;
    for (int place = 1; place < omp_get_num_places(); place++)
        add_place(place, &cores);
    sched_setaffinity(0, sizeof cores, &cores);
}

/* libgomp pins every thread that starts a team to the first place, and fills the places from there
   on. So the caller gets its cores back. So does a team that leaves places free, as those are
   likely meant for other ranks or processes, whose teams would pile onto the same ones. */
static void place_team(int threads)
{
    cpu_set_t own;
    int places = omp_get_num_places();
    if (places < 2 || sched_getaffinity(0, sizeof own, &own)) return;
#pragma omp parallel num_threads(threads)
    if (threads < places || omp_get_thread_num() == 0) sched_setaffinity(0, sizeof own, &own);
}
#else
void emt_unpin_caller(void) {}

static void place_team(int threads) { (void)threads; }
#endif

int emt_team(int threads)
{
    if (threads != placed) place_team(threads);
    return placed = threads;
}

void emt_dismiss_team(void)
{
    /* LLVM's runtime survives a fork by itself. */
#if __GNUC__ >= 9 && !defined(__clang__)
    if (placed) omp_pause_resource_all(omp_pause_soft);
#endif
    placed = 0;
}
