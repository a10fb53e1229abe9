/*
 * Shares a rotating disk's arm. Work that alternates request by request spends most of its time on
 * seeks, so those who keep the disk busy get it in shifts. This only ever delays, for a bounded
 * time, and nothing relies on it for safety.
 */
#ifndef DCD_BASE_SPINDLE_H
#define DCD_BASE_SPINDLE_H

#include "base/context.h"

enum spindle_user {
    SPINDLE_COMMITS, /* of clients */
    SPINDLE_RECLAIMER,
    SPINDLE_DESTAGER,
    SPINDLE_USERS
};

/* Start with the context and zeroes. NULL is a disk with no arm, for which nobody waits. */
struct spindle {
    struct context *context;
    enum spindle_user owner;
    uint64_t shift_end;
    uint64_t began_at; /* the last step */
    struct spindle_use {
        unsigned running, waiting;
        uint64_t ended_at, waiting_since;
        bool is_prompt;  /* its last step closely followed the one before */
        bool was_ousted; /* it was still busy when its last shift ended */
    } uses[SPINDLE_USERS];
};

bool spindle_would_wait(const struct spindle *spindle, enum spindle_user user);
/* These two surround a step of work on the disk. The caller has no turn. */
WAITS void spindle_begin(struct spindle *spindle, enum spindle_user user);
void spindle_end(struct spindle *spindle, enum spindle_user user);

#endif
