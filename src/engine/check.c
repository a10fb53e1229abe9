/* Checking a cache: one that is not being served, or by a scrub. */
#include "engine/internal.h"

static bool lacks_copy(const struct engine *engine)
{
    return engine->has_mirror && engine_is_read_only(engine) &&
           (engine->standing[SIDE_CACHE] != STANDING_CURRENT ||
            engine->standing[SIDE_MIRROR] != STANDING_CURRENT);
}

/* Gives the number of findings. */
WAITS static uint64_t report_structure(struct engine *engine, uint64_t unmended,
                                       const struct observer *observer)
{
    const struct {
        bool is_found;
        const char *cause;
    } flaws[] = {
        {engine->superblock_damaged,
         "one superblock copy is bad; the other serves, and nothing is lost"},
        {engine->damage.bad_summaries > 0,
         "a summary is bad, and had to be rebuilt from its records"},
        {lacks_copy(engine),
         "one copy of the log is missing or not up to date, and only the other was read"},
        {unmended > 0, "one copy of the log has bad blocks; the other serves, and dcdctl scrub "
                       "mends them"},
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
    if (cache_equip(engine->parts.cache))
        return FAIL(error, -ENOMEM, "out of memory. Free some and try again");
    uint64_t unmended = 0;
    bool has_both =
        log_has_copy(engine->parts.log, SIDE_CACHE) && log_has_copy(engine->parts.log, SIDE_MIRROR);
    int result = has_both ? cache_scrub(engine->parts.cache, SCRUB_ALL, observer,
                                        &(struct scrub_totals){0}, &unmended)
                          : 0;
    uint64_t findings = report_structure(engine, unmended, observer);
    if (result || cache_verify(engine->parts.cache, observer, &findings))
        return FAIL(error, -EINTR, "the check was interrupted. Run it again to finish");
    if (!(engine->flags & DCD_ACCEPT_LOSS) && findings == 1 && (lacks_copy(engine) || unmended > 0))
        return FAIL(error, -EUCLEAN, "nothing is lost, but the log is not whole in both copies. %s",
                    unmended > 0
                        ? "Start the disk, and run dcdctl scrub"
                        : "Start the disk with both, or with degraded=true if one is lost");
    if (!(engine->flags & DCD_ACCEPT_LOSS))
        return findings == 0
                   ? pairing_check(engine, error)
                   : FAIL(error, -EUCLEAN,
                          "%s is damaged in %" PRIu64 " place%s. dcdctl check --accept-loss "
                          "gives up what is damaged and keeps the rest",
                          cache_name(engine), findings, findings == 1 ? "" : "s");
    if (cache_give_up_lost(engine->parts.cache))
        return FAIL(error, -EIO,
                    "the loss could not be recorded in %s. Check the device, run dcdctl drain, and "
                    "try again",
                    cache_name(engine));
    return 0;
}

int engine_check(struct engine *engine, const struct observer *observer, struct dcd_error *error)
{
    context_lock(&engine->context);
    int result = engine->parts.cache ? check(engine, observer, error) : 0;
    context_unlock(&engine->context);
    return result;
}

WAITS static int scrub(struct engine *engine, const struct observer *observer,
                       struct scrub_totals *totals, struct dcd_error *error)
{
    struct context *context = &engine->context;
    uint64_t unmended = 0;
    if (cache_health(engine->parts.cache).halted)
        return FAIL(error, -EIO,
                    "%s has failed, so there is nothing to scrub. Put in a new cache, with dcdctl "
                    "replace cache=",
                    cache_name(engine));
    int result = cache_scrub(engine->parts.cache, SCRUB_ALL, observer, totals, &unmended);
    context->out_of_memory = false;
    if (result == -ENOMEM)
        return FAIL(error, result, "out of memory. Free some and try again");
    if (result)
        return FAIL(error, result, "the scrub was interrupted. Run it again to finish");
    if (unmended > 0)
        observe_damage(context, observer, 0, 0,
                       "a summary or a copy of a block is bad and could not be mended; nothing is "
                       "lost, but check the device");
    if (cache_report(engine->parts.cache, false, observer, "dirty data is damaged") == 0)
        return 0;
    return FAIL(error, -EUCLEAN,
                "%" PRIu64 " bytes of dirty data have no good copy. Write them again, or stop and "
                "give them up with dcdctl check --accept-loss",
                totals->lost_bytes);
}

int engine_scrub(struct engine *engine, const struct observer *observer,
                 struct scrub_totals *totals, struct dcd_error *error)
{
    *totals = (struct scrub_totals){0};
    context_lock(&engine->context);
    int result = engine->parts.cache ? scrub(engine, observer, totals, error) : 0;
    context_unlock(&engine->context);
    return result;
}
