/* The handover's bytes, which every later release must take over, and the order of its stores. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/checksum.h"
#include "log/internal.h"
#include "options/options.h"
#include "sim/sim.h"

#define BOOT UINT64_C(0x0102030405060708)
#define RUN UINT64_C(0x1112131415161718)
#define FORMER_RUN UINT64_C(0x2122232425262728)

#define SLOT_BYTES 96U
#define BUFFER_OFFSET 12288U
/* The example has 32 segments of 16 blocks, and a quarter of them in the buffer. */
#define BUFFER_BLOCKS 128U
#define MEMORY_BYTES (BUFFER_OFFSET + BUFFER_BLOCKS * BLOCK_BYTES)
#define FIRST_RECORD (512U + 48U)
#define EARLIER_RECORD 500U

static uint8_t *memory;
static size_t page_bytes;
static struct handover handover;
static struct superblock super;
static struct scheduler *scheduler;
static struct context context;
static struct log *ring;

/* The state has a page to itself, whatever the size of a page. */
static uint8_t *state_page(void)
{
    return memory + BLOCK_BYTES - page_bytes;
}

static int open_memory(void)
{
    return handover_open(&handover, memory, MEMORY_BYTES, BOOT, NULL);
}

static int set_up(void **state)
{
    (void)state;
    page_bytes = (size_t)sysconf(_SC_PAGESIZE);
    memory = mmap(NULL, page_bytes + MEMORY_BYTES, PROT_READ | PROT_WRITE,
                  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert_ptr_not_equal(memory, MAP_FAILED);
    memory += page_bytes - BLOCK_BYTES;
    handover_create(memory, BOOT);
    assert_int_equal(open_memory(), 0);

    super = (struct superblock){.version = 1, .id = "fifteen letters", .run = RUN};
    assert_true(geometry_make(&super.geometry, 16, 32, 1));
    super.tail = super.summarised = FIRST_RECORD;
    super.last_summarised = EARLIER_RECORD;
    super.state = CACHE_STOPPED;
    scheduler = scheduler_create(&(struct scheduler_config){0});
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    scheduler_destroy(scheduler);
    return munmap(state_page(), page_bytes + MEMORY_BYTES);
}

/* The log is empty and nothing is committed, so it needs no device. */
static void begin_run(void)
{
    struct settings settings = settings_default();
    struct log_damage damage = {0};
    assert_int_equal(context_init(&context, scheduler_env(scheduler), &settings, NULL, NULL), 0);
    context_lock(&context);
    ring = log_create(&context, &(struct found_superblock){.super = super}, &handover);
    assert_non_null(ring);
    assert_int_equal(log_recover(ring, NULL, NULL, &damage), 0);
    log_publish_run(ring, FORMER_RUN);
}

static void append(uint8_t fill)
{
    uint8_t block[BLOCK_BYTES];
    uint64_t position;
    memset(block, fill, sizeof block);
    struct entry entry = {
        .kind = ENTRY_DATA, .sector = fill, .mask = 1, .checksum = checksum(block, sizeof block)};
    assert_int_equal(log_append(ring, APPEND_CLIENT, entry, block, &position), 0);
}

/* In the machine's own byte order, since the memory never leaves it. */
static void put(uint8_t *at, size_t bytes, uint64_t value)
{
    const uint16_t narrow = (uint16_t)value;
    const uint32_t middle = (uint32_t)value;
    memcpy(at,
           bytes == 2   ? (const void *)&narrow
           : bytes == 4 ? (const void *)&middle
                        : &value,
           bytes);
}

static void sign(uint8_t *slot)
{
    put(slot, 4, checksum(slot + 4, SLOT_BYTES - 4));
}

static void expect_state(const uint8_t *expected)
{
    assert_memory_equal(memory, "DCDHAND1", 8);
    assert_memory_equal(memory + 8, expected, 4);
    assert_true(memcmp(memory + 16, expected, SLOT_BYTES) == 0 ||
                memcmp(memory + 16 + SLOT_BYTES, expected, SLOT_BYTES) == 0);
}

static void a_new_handover_has_only_the_boot(void **state)
{
    (void)state;
    uint8_t expected[BLOCK_BYTES] = "DCDHAND1";
    put(expected + 16 + 8, 8, BOOT);
    sign(expected + 16);
    memcpy(expected + 8, expected + 16, 4);
    assert_memory_equal(memory, expected, sizeof expected);
    assert_int_equal(HANDOVER_BYTES, BUFFER_OFFSET + 8 * MIB);
}

static void the_state_and_the_buffer_have_the_documented_layout(void **state)
{
    (void)state;
    begin_run();
    handover_add(&handover, HANDOVER_SERVED);
    append(1);
    log_seal(ring);
    append(2);
    append(3);
    uint64_t position;
    struct entry zeroing = {.kind = ENTRY_ZERO, .sectors = 8};
    assert_int_equal(log_append(ring, APPEND_CLIENT, zeroing, NULL, &position), 0);

    const uint8_t *sealed = memory + BUFFER_OFFSET + FIRST_RECORD % BUFFER_BLOCKS * BLOCK_BYTES;
    const uint8_t *open = sealed + 2 * BLOCK_BYTES;
    struct frame header = {.kind = FRAME_RECORD, .position = FIRST_RECORD};
    assert_true(frame_decode(&header, &super, sealed));
    assert_int_equal(sealed[BLOCK_BYTES], 1);
    assert_int_equal(entry_decode(open, 1).sector, 3);
    assert_int_equal(open[2 * BLOCK_BYTES], 3);

    uint8_t slot[SLOT_BYTES] = {0};
    put(slot + 4, 4, 1);
    put(slot + 8, 8, BOOT);
    memcpy(slot + 16, super.id, 16);
    put(slot + 32, 8, RUN);
    put(slot + 40, 8, FORMER_RUN);
    put(slot + 48, 8, FIRST_RECORD);     /* written */
    put(slot + 56, 8, FIRST_RECORD + 2); /* position */
    put(slot + 64, 8, FIRST_RECORD);     /* previous */
    put(slot + 72, 8, EARLIER_RECORD);   /* durable */
    put(slot + 80, 2, 3);                /* entries */
    put(slot + 82, 2, 2);                /* blocks */
    put(slot + 84, 4, 1);                /* open */
    put(slot + 88, 4, checksum(open + 64, 3 * UINT64_C(16)));
    sign(slot);
    expect_state(slot);
}

/* A successor works this out from the cache's geometry, so it is a part of the layout. */
static void the_size_of_the_buffer_follows_the_geometry(void **state)
{
    (void)state;
    static const uint32_t cases[][3] = {
        {8, 16, 32}, {16, 35, 128}, {256, 4096, 1024}, {1024, 16, 2048}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_true(geometry_make(&super.geometry, cases[i][0], cases[i][1], 1));
        assert_int_equal(log_buffer_blocks(&super.geometry), cases[i][2]);
    }
}

static int open_with_facts(uint32_t facts)
{
    uint8_t *second = memory + 16 + SLOT_BYTES;
    put(second + 4, 4, facts);
    put(second + 8, 8, BOOT);
    sign(second);
    memcpy(memory + 8, second, 4);
    return open_memory();
}

static void the_facts_have_the_documented_bits(void **state)
{
    (void)state;
    assert_int_equal(open_with_facts(1), 0);
    assert_true(handover_has(&handover, HANDOVER_SERVED));
    assert_int_equal(open_with_facts(1 | 2), -ENOTRECOVERABLE);
    assert_int_equal(open_with_facts(1 | 4), -ENOTRECOVERABLE);
    assert_int_equal(open_with_facts(1 | 4 | 8), 0);
    assert_true(handover_has(&handover, HANDOVER_CACHE_GIVEN_UP));
    assert_int_equal(open_with_facts(1 | 2 | 4 | 8), -ENOTRECOVERABLE);
    const enum handover_fact later[] = {HANDOVER_CACHE_LEAVES, HANDOVER_NO_CACHE,
                                        HANDOVER_CACHE_DROPPED, HANDOVER_MIRROR_DROPPED};
    for (unsigned i = 0; i < COUNT_OF(later); i++) {
        assert_int_equal(open_with_facts(1 | 16U << i), 0);
        assert_true(handover_has(&handover, later[i]));
    }
}

/* After a downgrade, it may say that writes are somewhere else. */
static void a_fact_of_a_later_release_is_refused(void **state)
{
    (void)state;
    assert_int_equal(open_with_facts(1 | 512), -EPROTONOSUPPORT);
}

static void a_cache_that_is_given_up_leaves_two_superblocks(void **state)
{
    (void)state;
    uint8_t block[BLOCK_BYTES];
    superblock_encode(&super, block);
    handover_give_up_cache(&handover, &super);
    assert_memory_equal(memory + 4096, block, sizeof block);
    assert_memory_equal(memory + 8192, block, sizeof block);

    memory[8192] ^= 1;
    assert_int_equal(handover_superblock(&handover, &super, NULL), 0);
    assert_memory_equal(memory + 8192, block, sizeof block);
}

static uint8_t as_published[MEMORY_BYTES];

static void catch_publication(int signal)
{
    (void)signal;
    memcpy(as_published, memory, MEMORY_BYTES);
    (void)mprotect(state_page(), page_bytes, PROT_READ | PROT_WRITE);
}

static void expect_buffer_done_before_state(void (*change)(void))
{
    struct sigaction former;
    memset(as_published, 0xff, sizeof as_published);
    assert_int_equal(
        sigaction(SIGSEGV, &(struct sigaction){.sa_handler = catch_publication}, &former), 0);
    assert_int_equal(mprotect(state_page(), page_bytes, PROT_READ), 0);
    change();
    assert_int_equal(sigaction(SIGSEGV, &former, NULL), 0);
    assert_true(
        memcmp(as_published + BLOCK_BYTES, memory + BLOCK_BYTES, MEMORY_BYTES - BLOCK_BYTES) == 0);
}

static void append_one(void)
{
    append(7);
}

static void seal(void)
{
    log_seal(ring);
}

static void give_up(void)
{
    handover_give_up_cache(&handover, &super);
}

static void the_state_changes_after_all_that_it_vouches_for(void **state)
{
    (void)state;
    begin_run();
    expect_buffer_done_before_state(append_one);
    expect_buffer_done_before_state(append_one);
    expect_buffer_done_before_state(seal);
    expect_buffer_done_before_state(give_up);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_new_handover_has_only_the_boot),
        TEST(the_state_and_the_buffer_have_the_documented_layout),
        TEST(the_size_of_the_buffer_follows_the_geometry),
        TEST(the_facts_have_the_documented_bits),
        TEST(a_fact_of_a_later_release_is_refused),
        TEST(a_cache_that_is_given_up_leaves_two_superblocks),
        TEST(the_state_changes_after_all_that_it_vouches_for),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
