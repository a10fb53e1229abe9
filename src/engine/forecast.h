/*
 * Whether to begin a write's commit before its flush has come. For a client across a network, or
 * any other with slow round trips, the commit then overlaps the reply and the flush's way here.
 */
#ifndef DCD_ENGINE_FORECAST_H
#define DCD_ENGINE_FORECAST_H

#include "log/log.h"

struct forecast {
    bool open;      /* a write has been answered, and no write or flush has followed yet */
    int64_t saving; /* the mean time that an early commit would have saved lately */
};

/* Notes a write that was answered unflushed. Says whether to commit it now. */
bool forecast_write_ended(struct forecast *forecast);
/* Notes the next write or flush, which came `pause` later. */
void forecast_request_came(struct forecast *forecast, bool is_flush, uint64_t pause,
                           const struct log *log);

#endif
