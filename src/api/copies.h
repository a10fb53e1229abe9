/* The platform's copies of the log: which are there at a start, and changing them later. */
#ifndef DCD_API_COPIES_H
#define DCD_API_COPIES_H

#include "api/platform.h"

/* A start takes these two steps, and claims the regions in between. */
int copies_open_regions(struct platform *platform, struct dcd_error *error);
int copies_open_devices(struct platform *platform, struct dcd_error *error);

/*
 * Claims an opened region beside all that the platform holds and `also`, which may be NULL, and
 * makes it a device that is ready for many threads.
 */
int copies_admit(struct platform *platform, struct held_copy *copy, const struct held_copy *also,
                 struct dcd_error *error);
/* Takes over the copy, in place of the one that has its role. */
void copies_keep(struct platform *platform, struct held_copy *copy);
/* The engine has let go of it, or of both. */
void copies_drop(struct platform *platform, enum role role);
void copies_drop_both(struct platform *platform);

/* Gives the warnings that the role's device calls for. */
void copies_advise(struct platform *platform, enum role role);

#endif
