#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "dice.h"
#include "host/host.h"
#include "readcache/ghosts.h"

#define CAPACITY UINT64_C(8000)

static struct env *env;
static struct context context;
static struct ghosts ghosts;

static int set_up(void **state)
{
    (void)state;
    env = host_env_create(NULL, NULL);
    return !env || context_init(&context, env, &(struct settings){0}, NULL, NULL) ||
           ghosts_init(&ghosts, &context, CAPACITY);
}

static int tear_down(void **state)
{
    (void)state;
    context_destroy(&context);
    host_env_destroy(env);
    return 0;
}

static uint64_t count_seen(uint64_t first, uint64_t stride, uint64_t count)
{
    uint64_t seen = 0;

    for (uint64_t i = 0; i < count; i++)
        seen += ghosts_seen_before(&ghosts, first + i * stride);
    return seen;
}

static void a_quarter_full_list_keeps_every_key(void **state)
{
    (void)state;
    for (uint64_t stride = 1; stride <= UINT64_C(1) << 32; stride *= 4) {
        uint64_t first = dice_roll(UINT64_C(1) << 40);

        assert_in_range(count_seen(first, stride, 2000), 0, 5);
        assert_int_equal(count_seen(first, stride, 2000), 2000);
        context_release_since(&context, 0);
        assert_int_equal(ghosts_init(&ghosts, &context, CAPACITY), 0);
    }
}

static void new_blocks_are_rarely_mistaken_and_push_old_ones_out(void **state)
{
    (void)state;
    count_seen(0, 1, 2000);
    assert_in_range(count_seen(2000, 1, 200000), 0, 100);
    assert_in_range(count_seen(0, 1, 2000), 0, 5);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_quarter_full_list_keeps_every_key, set_up, tear_down),
        cmocka_unit_test_setup_teardown(new_blocks_are_rarely_mistaken_and_push_old_ones_out,
                                        set_up, tear_down),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
