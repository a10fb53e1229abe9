/* Follows one device's requests, to count them, report failures, and say how it is doing. */
#ifndef DCD_BASE_MONITOR_H
#define DCD_BASE_MONITOR_H

#include "base/block.h"
#include "base/counters.h"
#include "base/device.h"
#include "base/env.h"
#include "base/tail_queue.h"

/* So many failures in a row are the whole device's, not a bad sector's. */
#define OUTAGE_FAILURES 8U

/* The latest failure of one kind of request, until the device has made up for it. */
struct trouble {
    bool present, is_outage;
    uint64_t at, offset, bytes;
    uint64_t failures, successes; /* in a row; failures count only at other places */
};

/* A batch on its way. */
struct flight {
    uint64_t since;
    TAILQ_ENTRY(flight) entry;
};

struct monitor {
    struct env *env;
    const char *role; /* for messages */
    struct device *device;
    struct traffic *traffic;
    struct trouble reads, writes, flushes;
    TAILQ_HEAD(, flight) flights; /* the oldest first */
    uint64_t recheck_delay;
    uint64_t distrusted_until; /* another device, which may share its head, is busy until then */
};

/* Begins anew with this device, which may be NULL. No batch is on its way. */
void monitor_watch(struct monitor *monitor, struct device *device);

/* These two surround a batch. */
void monitor_begin(struct monitor *monitor, struct flight *flight);
void monitor_end(struct monitor *monitor, struct flight *flight, const struct io_batch *batch);
/* A read has succeeded, but brought other data than was written. */
void monitor_note_misread(struct monitor *monitor);

static inline bool monitor_is_failing(const struct monitor *monitor)
{
    return monitor->reads.present || monitor->writes.present || monitor->flushes.present;
}

static inline bool monitor_is_unreadable(const struct monitor *monitor)
{
    return monitor->reads.present && monitor->reads.is_outage;
}

/* Nobody else may read where a read has failed, so that is tried again, ever more seldom. */
uint64_t monitor_recheck_at(const struct monitor *monitor);
/* Gives the read that is due. */
struct io_request monitor_recheck(struct monitor *monitor, const struct run_buffer *buffer);

/* For how long the oldest batch has had no answer. */
uint64_t monitor_longest_wait(const struct monitor *monitor);

#endif
