#include "control/change.h"

#include <pthread.h>

/* Two changes at once would each write back the other's old values. */
static pthread_mutex_t one_at_a_time = PTHREAD_MUTEX_INITIALIZER;

int change_running_disk(struct engine *engine, const struct option_change *changes, size_t count,
                        struct dcd_error *error)
{
    struct engine_status status;

    pthread_mutex_lock(&one_at_a_time);
    engine_status(engine, &status);
    int result = settings_change(&status.settings, changes, count, error);
    if (!result)
        engine_reconfigure(engine, &status.settings);
    pthread_mutex_unlock(&one_at_a_time);
    return result;
}
