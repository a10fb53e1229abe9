/* What is chosen for a disk when it is attached, and then stays until it is detached. */
#include <errno.h>
#include <string.h>

#include "attach/attach.h"
#include "attach/block_device.h"
#include "base/error.h"

static int check_ublk(struct dcd_error *error)
{
    struct path program;
    int result = transport_check(TRANSPORT_UBLK, error);
    if (!result)
        result = launch_program(&program, error);
    return result ? result : server_check(TRANSPORT_UBLK, program.text, error);
}

static int choose_transport(struct choices *choices, enum transport_kind wanted,
                            struct dcd_error *error)
{
    struct dcd_error cause;
    if (wanted == TRANSPORT_NBD)
        return 0;
    int result = check_ublk(&cause);
    if (result && wanted == TRANSPORT_UBLK)
        return FAIL(error, result, "%.900s%s", cause.message,
                    result == -EPERM ? "" : ". Or give transport=nbd, or transport=auto");
    if (result)
        error_describe(&choices->transport_note, "using NBD, since %.*s",
                       (int)strcspn(cause.message, ";"), cause.message);
    else
        choices->transport = TRANSPORT_UBLK;
    return 0;
}

/* Whether the mirror would not turn each write into a flush that takes time. */
static bool mirror_allows_always(const struct dcd_options *options)
{
    uint64_t lag = options->settings.mirror_lag;
    char device[DEVICE_NAME_BYTES];
    return !options_have(options, ROLE_MIRROR) || (lag != SETTING_AUTO && lag > 0) ||
           (block_disk_of(options_region(options, ROLE_MIRROR).path, device) &&
            block_flush_is_free(device));
}

/* A commit is then one trip through the kernel and not two, and the cache does no more work. */
static void choose_flush(struct choices *choices, const struct dcd_options *options)
{
    const struct settings *settings = &options->settings;
    char device[DEVICE_NAME_BYTES];
    if (options_given(options, "flush") || options->read_only || settings->mode != MODE_WRITEBACK ||
        settings->cache_kind == CACHE_KIND_HDD || !mirror_allows_always(options) ||
        !block_disk_of(options_region(options, ROLE_CACHE).path, device) ||
        !block_flush_is_free(device))
        return;
    choices->flushes_always = true;
    error_describe(
        &choices->flush_note,
        "using flush=always, which is quicker since /dev/%s has no volatile write cache; "
        "flush=durable turns that off",
        device);
}

int choices_make(struct choices *choices, const struct dcd_options *options,
                 struct dcd_error *error)
{
    *choices = (struct choices){.transport = TRANSPORT_NBD};
    choose_flush(choices, options);
    return choose_transport(choices, options->transport, error);
}
