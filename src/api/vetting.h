/*
 * Whether a data disk and a cache may go together, as far as the engine cannot tell. The disk must
 * be a raw one. An image file also carries a mark that names its cache for as long as that may hold
 * dirty data, since a cache that is lost or swapped cannot speak for itself.
 */
#ifndef DCD_API_VETTING_H
#define DCD_API_VETTING_H

#include "api/platform.h"

/* So short a mark fits in an ext4 inode. It then takes no block, and works on a full disk. */
#define MARK_BYTES 61

struct vetting {
    struct platform *platform;
    bool has_cache; /* the cache's device holds one */
    bool is_new;    /* or is about to be formatted */
    bool marked_by_another;
    char mark[MARK_BYTES]; /* as found: the start of a cache's id, and the end of its name */
};

/* Comes before formatting. It and the checks write nothing, so a refusal holds at the next try. */
void vetting_read(struct vetting *vetting, struct platform *platform, bool is_new);
/* Refuses a virtual machine's image, unless the cache has served it as a raw disk. */
int vetting_check_raw(const struct vetting *vetting, struct dcd_error *error);
/* With other-disk=refuse or cache=none, refuses a disk that has another cache's mark. */
int vetting_check_mark(const struct vetting *vetting, struct dcd_error *error);

/* For when nothing was refused. Says so if the disk has another cache's mark. */
void vetting_warn_of_mark(const struct vetting *vetting);
/* The same, or else says so if a new cache was made, unasked, for a disk that is not blank. */
void vetting_warn_at_start(const struct vetting *vetting);

/* Marks the disk as needing the platform's cache, which has this identity. */
void vetting_mark(const struct vetting *vetting, const uint8_t cache_id[CACHE_ID_BYTES]);
void vetting_unmark(const struct vetting *vetting);
/*
 * For a stop that left nothing dirty. If no client changed the disk, another cache's data is as
 * good as before, so its mark is put back.
 */
void vetting_release(const struct vetting *vetting, const struct engine_status *status);

static inline bool holds_dirty_data(const struct engine_status *status)
{
    return status->dirty_bytes > 0 || status->lost_bytes > 0 || status->hidden_damage;
}

#endif
