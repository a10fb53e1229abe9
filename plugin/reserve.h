/*
 * Memory that a supervised server takes ahead of need. It may start while the rest is full of dirty
 * pages for this very disk, which cannot be freed until it serves.
 */
#ifndef DCD_PLUGIN_RESERVE_H
#define DCD_PLUGIN_RESERVE_H

/* Before any thread starts. */
void reserve_prepare(void);
/* Once the disk has all its own memory. */
void reserve_take(void);

#endif
