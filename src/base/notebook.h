/*
 * A durable place, apart from the cache, for what a cache that has failed can no longer record. If
 * it answers again after a restart, only such a note keeps its old data from being served.
 */
#ifndef DCD_BASE_NOTEBOOK_H
#define DCD_BASE_NOTEBOOK_H

#include <stdint.h>

#define NOTE_ID_BYTES 16U

enum note_kind {
    NOTE_NONE,
    NOTE_UNWATCHED, /* the data disk may no longer match the cache's fingerprint */
    NOTE_RETIRED,   /* what the cache, or that copy of it, holds is out of date */
    NOTE_CACHED     /* of a data disk: `run` names its cache, and the one before that */
};

struct note {
    enum note_kind kind;
    uint64_t run; /* it holds only while the cache's superblock has this run's identity */
};

/* One note for each identity: of a cache, a copy or a disk. An implementation embeds this as its
 * first member. */
struct notebook {
    /* Gives NOTE_NONE if there is none, and an error only if there may be one. */
    int (*read)(struct notebook *, const uint8_t cache_id[NOTE_ID_BYTES], struct note *);
    /* Durable on success; a cut leaves the old note or the new. NOTE_NONE removes it. */
    int (*write)(struct notebook *, const uint8_t cache_id[NOTE_ID_BYTES], const struct note *);
};

#endif
