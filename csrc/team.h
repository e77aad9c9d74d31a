#ifndef EMT_TEAM_H
#define EMT_TEAM_H

/* Returns `threads`, once the caller and its team are on the right cores. It goes in the
   num_threads clause of every parallel region. */
int emt_team(int threads);

#endif
