/* A passing lack of memory or open files must never be taken for an answer. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include "../nbd/scratch.h"
#include "attach/attach.h"
#include "attach/block_device.h"
#include "control/control.h"
#include "os/state_folder.h"
#include "succession/succession.h"

static int lack;
static unsigned failures;

/* It stands in for the C library's. With a lack, a file opens for reading at the second try. */
/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): libc's are reserved */
int open(const char *path, int flags, ...)
{
    static char last[PATH_MAX];
    bool is_repeated = strcmp(path, last) == 0;
    (void)snprintf(last, sizeof last, "%s", path);
    if (lack && flags == (O_RDONLY | O_CLOEXEC) && !is_repeated) {
        failures++;
        errno = lack;
        return -1;
    }
    return openat(AT_FDCWD, path, flags, 0600);
}

static void begin_lack(int error)
{
    lack = error;
    failures = 0;
}

static void end_lack(void)
{
    lack = 0;
    assert_true(failures > 0);
}

static struct record make_record(void)
{
    struct record record = {.name = "disk"};
    (void)snprintf(record.folder, sizeof record.folder, "%s", must("echo \"$SCRATCH\""));
    return record;
}

static void a_disk_keeps_its_device(void **state)
{
    (void)state;
    char device[DEVICE_NAME_BYTES];
    char found[DEVICE_NAME_BYTES];
    uint64_t identity;
    const struct record record = make_record();
    file_create("data.img", MIB);
    assert_true(block_disk_of(loop_attach("data.img"), device));
    if (!block_identity(device, &identity))
        skip_because("this kernel's devices have no diskseq");
    assert_int_equal(record_set_device(&record, device), 0);

    begin_lack(ENFILE);
    bool has_device = record_device(&record, found);
    end_lack();
    assert_true(has_device);
    assert_string_equal(found, device);
}

static void a_disk_keeps_its_transport(void **state)
{
    (void)state;
    const struct record record = make_record();
    must("printf 'transport=ublk\\0' >" RECORD_OPTIONS);
    begin_lack(ENOMEM);
    enum transport_kind kind = record_transport(&record);
    end_lack();
    assert_int_equal(kind, TRANSPORT_UBLK);
}

static void a_successor_knows_this_boot(void **state)
{
    (void)state;
    struct succession succession;
    const struct record record = make_record();
    assert_int_equal(succession_create(record.folder, NULL), 0);
    begin_lack(ENFILE);
    int result = succession_open(&succession, record.folder, NULL);
    end_lack();
    assert_int_equal(result, 0);
    succession_close(&succession);
}

static void a_successor_keeps_what_was_set(void **state)
{
    (void)state;
    struct dcd_options options;
    const struct record record = make_record();
    options_init(&options);
    must("echo bypass=2M >set");
    begin_lack(ENOMEM);
    int result = change_again(record.folder, &options.settings, NULL);
    end_lack();
    assert_int_equal(result, 0);
    assert_int_equal(options.settings.bypass, 2 * MIB);
}

static void the_process_does_not_wait_for_its_own_limit(void **state)
{
    (void)state;
    char text[8];
    const struct record record = make_record();
    must("touch note");
    begin_lack(EMFILE);
    int result = state_folder_get(record.folder, "note", text, sizeof text);
    lack = 0;
    assert_int_equal(result, -EMFILE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(a_disk_keeps_its_device),
        scratch_test(a_disk_keeps_its_transport),
        scratch_test(a_successor_knows_this_boot),
        scratch_test(a_successor_keeps_what_was_set),
        scratch_test(the_process_does_not_wait_for_its_own_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
