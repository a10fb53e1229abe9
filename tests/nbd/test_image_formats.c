/* A virtual machine's image is no raw disk, but a raw disk may hold anything. */
#include <stdio.h>

#include "far_disk.h"
#include "refusal.h"

#define NEW "cache=cache.img cache-size=16M"
#define MAKE "qemu-img create -q -f "
#define HEADER_BYTES (64 * KIB)

static void expect_refused_as(const char *driver, const char *data)
{
    char remedy[64];
    (void)snprintf(remedy, sizeof remedy, "qemu-nbd -t -f %s ", driver);
    must_refuse("data-format=raw", remedy, "dcdctl format 'data=%s' " NEW, data);
}

static void expect_never_served(const char *driver, const char *data)
{
    expect_refused_as(driver, data);
    must_refuse(driver, "qemu-nbd", SERVE "'data=%s' create=true " NEW, data);
}

static void every_format_that_qemu_makes_is_refused(void **state)
{
    (void)state;
    static const char *const formats[][2] = {
        {"qcow", ""},
        {"qcow2", ""},
        {"qcow2", "-o compat=0.10"},
        {"qed", ""},
        {"vdi", ""},
        {"vdi", "-o static=on"},
        {"vpc", ""},
        {"vpc", "-o subformat=fixed"},
        {"vhdx", ""},
        {"parallels", ""},
        {"vmdk", ""},
        {"vmdk", "-o subformat=streamOptimized"},
        {"vmdk", "-o subformat=monolithicFlat"},
        {"vmdk", "-o subformat=twoGbMaxExtentSparse"},
    };
    need_program("qemu-img");
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        must("rm -f ./*.img && " MAKE "%s %s data.img 16M", formats[i][0], formats[i][1]);
        expect_refused_as(formats[i][0], "data.img");
    }
}

/* QEMU only reads these, so it cannot make samples. */
static void formats_that_qemu_only_reads_are_refused(void **state)
{
    (void)state;
    static const struct {
        const char *driver, *command;
    } samples[] = {
        {"bochs", "printf 'Bochs Virtual HD Image' >data.img && truncate -s 1M data.img"},
        {"cloop", "printf '#!/bin/sh\\n#V2.0 Format\\nmodprobe cloop' >data.img"},
        {"vmdk", "printf COWD >data.img && truncate -s 1M data.img"},
        {"vmdk", "printf '# x\\r\\n\\r\\nversion=1\\r\\ncreateType=\"vmfs\"\\r\\n' >data.img"},
        {"dmg", "truncate -s 70001 data.img && printf 'koly\\0\\0\\0\\4\\0\\0\\2\\0' >>data.img && "
                "truncate -s +500 data.img"},
    };
    for (size_t i = 0; i < COUNT_OF(samples); i++) {
        must("rm -f data.img && %s", samples[i].command);
        expect_refused_as(samples[i].driver, "data.img");
    }
}

static void an_image_is_refused_on_any_kind_of_disk(void **state)
{
    (void)state;
    need_program("qemu-img");
    must(MAKE "qcow2 data.img 16M && " MAKE "vpc -o subformat=fixed fixed.img 16M");
    expect_never_served("qcow2", "data.img");
    far_start("file fixed.img");
    expect_never_served("vpc", FAR_URI);
    expect_never_served("qcow2", loop_attach("data.img"));
}

static void a_cache_made_for_another_disk_lets_no_image_in(void **state)
{
    (void)state;
    need_program("qemu-img");
    make_pair();
    must(MAKE "qcow2 vm.img 16M && truncate -s 16M vm.img");
    for (int round = 0; round < 2; round++) {
        must_refuse("qcow2", "qemu-nbd", SERVE "data=vm.img cache=cache.img");
        must_refuse("qcow2", "qemu-nbd", SERVE "data=vm.img cache=cache.img create=true");
        must_refuse("qcow2", "qemu-nbd", "dcdctl drain data=vm.img cache=cache.img");
        must_refuse("qcow2", "qemu-nbd", "dcdctl check --accept-loss data=vm.img cache=cache.img");
        must_refuse("qcow2", "qemu-nbd", "dcdctl check --accept-disk data=vm.img cache=cache.img");
        must(SERVE PAIR);
    }
    struct server server = {0};
    server_start(&server, PAIR);
    server_kill(&server);
    must("cp vm.img data.img");
    must_refuse("qcow2", "qemu-nbd", SERVE PAIR);
}

static void the_way_that_the_refusal_names_works(void **state)
{
    (void)state;
    need_program("qemu-nbd");
    must(MAKE "qcow2 vm.img 16M");
    pid_t qemu = spawn("qemu.log", "qemu-nbd -t -f qcow2 -k \"$SCRATCH/far.sock\" vm.img");
    EVENTUALLY(run("nbdinfo --size '" FAR_URI "'")->status == 0);
    leave_dirty(FAR_DISKS, SIGKILL);
    expect_served(FAR_DISKS);
    end_process(qemu, SIGTERM);
    must("qemu-img check -q vm.img && qemu-img convert -O raw vm.img raw.img");
    file_expect("raw.img", BLOCK_BYTES, dirty_offset(1), 1);
}

static void luks_is_a_raw_disks_contents(void **state)
{
    (void)state;
    must("printf 'LUKS\\272\\276\\0\\1' >data.img && truncate -s 16M data.img");
    must("dcdctl format data=data.img " NEW " && " SERVE PAIR);
}

/* Writes the header through dcd, and leaves it on the data disk. */
static void write_header_as_a_guest(const char *options, int signal)
{
    static char header[HEADER_BYTES];
    struct server server = {0};
    need_program("qemu-img");
    must(MAKE "qcow2 inner 1G && rm -f cache.img && dcdctl format %s cache-size=16M", options);
    file_read("inner", header, sizeof header, 0);
    struct nbd_handle *client = server_start(&server, "%s " HOLD_DIRTY, options);
    assert_nbd(nbd_pwrite(client, header, sizeof header, 0, LIBNBD_CMD_FLAG_FUA));
    must("dcdctl drain %s && cmp -n 512 inner data.img", server.control);
    server_end(&server, signal);
}

static void guest_locks_nobody_out(const char *options)
{
    static const char zeroes[HEADER_BYTES];
    static const int signals[] = {SIGKILL, SIGTERM};
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        write_header_as_a_guest(options, signals[i]);
        leave_dirty(options, signals[i]);
        must("dcdctl drain %s", options);
        expect_served(options);
        file_write("data.img", zeroes, sizeof zeroes, 0);
    }
}

static void a_guest_may_write_a_header_into_a_raw_file(void **state)
{
    (void)state;
    file_create("data.img", 16 * MIB);
    guest_locks_nobody_out(PAIR);
}

static void a_guest_may_write_a_header_into_a_remote_disk(void **state)
{
    (void)state;
    file_create("data.img", 16 * MIB);
    far_start("file data.img");
    guest_locks_nobody_out("data='" FAR_URI "' cache=cache.img");
}

static void such_a_disk_can_have_a_new_cache(void **state)
{
    (void)state;
    file_create("data.img", 16 * MIB);
    write_header_as_a_guest(PAIR, SIGTERM);
    must("rm cache.img");
    expect_refused_as("qcow2", "data.img");
    must("dcdctl format data=data.img data-format=raw " NEW);
    must(SERVE PAIR " data-format=raw");
    must(SERVE PAIR);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(every_format_that_qemu_makes_is_refused),
        scratch_test(formats_that_qemu_only_reads_are_refused),
        scratch_test(an_image_is_refused_on_any_kind_of_disk),
        scratch_test(a_cache_made_for_another_disk_lets_no_image_in),
        scratch_test(the_way_that_the_refusal_names_works),
        scratch_test(luks_is_a_raw_disks_contents),
        scratch_test(a_guest_may_write_a_header_into_a_raw_file),
        scratch_test(a_guest_may_write_a_header_into_a_remote_disk),
        scratch_test(such_a_disk_can_have_a_new_cache),
    };
    /* Each start is slow under a sanitizer, so that gets a sample. */
    if (is_sanitized())
        cmocka_set_test_filter("*_refused*");
    return cmocka_run_group_tests(tests, NULL, NULL);
}
