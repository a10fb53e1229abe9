/* Checking a cache that is not being served. */
#include "engine/internal.h"

/* Gives the number of findings. */
WAITS static uint64_t report_structure(struct engine *engine, const struct observer *observer)
{
    const struct {
        bool is_found;
        const char *cause;
    } flaws[] = {
        {engine->superblock_damaged,
         "one superblock copy is bad; the other serves, and nothing is lost"},
        {engine->damage.bad_summaries > 0,
         "a summary is bad, and had to be rebuilt from its records"},
        {engine->damage.lost_records > 0,
         "a record's header is lost, and nobody can tell which data it held"},
    };
    uint64_t findings = 0;
    for (size_t i = 0; i < COUNT_OF(flaws); i++) {
        findings += flaws[i].is_found;
        if (flaws[i].is_found)
            observe_damage(&engine->context, observer, 0, 0, flaws[i].cause);
    }
    return findings;
}

WAITS static int check(struct engine *engine, const struct observer *observer,
                       struct dcd_error *error)
{
    if (cache_equip(engine->cache))
        return FAIL(error, -ENOMEM, "out of memory. Free some and try again");
    uint64_t findings = report_structure(engine, observer);
    if (cache_verify(engine->cache, observer, &findings))
        return FAIL(error, -EINTR, "the check was interrupted. Run it again to finish");
    if (!(engine->flags & DCD_ACCEPT_LOSS))
        return findings == 0
                   ? pairing_check(engine, error)
                   : FAIL(error, -EUCLEAN,
                          "%s is damaged in %" PRIu64 " place%s. dcdctl check --accept-loss "
                          "gives up what is damaged and keeps the rest",
                          cache_name(engine), findings, findings == 1 ? "" : "s");
    if (cache_give_up_lost(engine->cache))
        return FAIL(error, -EIO,
                    "the loss could not be recorded in %s. Check the device, run dcdctl drain, and "
                    "try again",
                    cache_name(engine));
    return 0;
}

int engine_check(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    context_lock(&engine->context);
    int result = check(engine, observer, error);
    context_unlock(&engine->context);
    return result;
}
