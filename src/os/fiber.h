/* Coroutines that the address and thread sanitizers can follow. */
#ifndef DCD_OS_FIBER_H
#define DCD_OS_FIBER_H

#include <stddef.h>

struct fiber;

/* Gives NULL if there is no memory. */
struct fiber *fiber_create(void);
/* Takes the pages that so deep a stack uses. */
void fiber_make_resident(struct fiber *fiber, size_t bytes);
/* The fiber may be part way through its work, but not running. Takes NULL. */
void fiber_destroy(struct fiber *fiber);

/* Forgets what the fiber was doing. Its next turn calls `entry`, which must never return. */
void fiber_prepare(struct fiber *fiber, void (*entry)(void *), void *argument);
/* Runs the fiber until it calls fiber_leave. */
void fiber_enter(struct fiber *fiber);
void fiber_leave(struct fiber *fiber);

#endif
