#include "refusal.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The time of change shows any write at all, even of the same bytes. */
static void describe_disks(char text[COMMAND_BYTES])
{
    (void)snprintf(text, COMMAND_BYTES, "%.4000s", run("stat -c '%%n %%i %%s %%y' ./*.img")->out);
}

/* A command that takes a moment shows its progress first. */
static const char *after_progress(const char *text)
{
    while (strncmp(text, "Formatting: ", strlen("Formatting: ")) == 0 && strchr(text, '\n'))
        text = strchr(text, '\n') + 1;
    return text;
}

void must_refuse(const char *cause, const char *remedy, const char *format, ...)
{
    char command[COMMAND_BYTES];
    char before[COMMAND_BYTES];
    char after[COMMAND_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(command, sizeof command, format, arguments);
    va_end(arguments);

    describe_disks(before);
    const struct outcome *outcome = run("%s", command);
    const char *first_end = strchr(after_progress(outcome->err), '\n');
    if (outcome->status < 1 || outcome->status > 3 || !first_end || first_end[1] ||
        !strstr(outcome->err, cause) || !strstr(outcome->err, remedy)) {
        (void)fprintf(stderr, "%s\ngave status %d and:\n%s", command, outcome->status,
                      outcome->err);
        fail_msg("expected a refusal in one line, with \"%s\" and \"%s\"", cause, remedy);
    }
    describe_disks(after);
    assert_string_equal(before, after);
}

void make_pair(void)
{
    file_create("data.img", 16 * MIB);
    must("dcdctl format " PAIR " cache-size=16M");
}

uint64_t dirty_offset(unsigned block)
{
    return 4 * MIB + block * 17 * BLOCK_BYTES;
}

void leave_dirty(const char *options, int signal)
{
    struct server server = {0};
    struct nbd_handle *client = server_start(&server, "%s on-exit=keep " HOLD_DIRTY, options);
    for (unsigned block = 0; block < DIRTY_BLOCKS; block++) {
        client_write(client, BLOCK_BYTES, dirty_offset(block), block);
        assert_nbd(nbd_flush(client, 0));
    }
    assert_int_equal(server_number(&server, "dirty_bytes"), DIRTY_BLOCKS * BLOCK_BYTES);
    assert_int_equal(server_end(&server, signal), signal == SIGKILL ? 128 + SIGKILL : 0);
}

void expect_served(const char *options)
{
    struct server server = {0};
    struct nbd_handle *client = server_start(&server, "%s", options);
    for (unsigned block = 0; block < DIRTY_BLOCKS; block++)
        client_expect(client, BLOCK_BYTES, dirty_offset(block), block);
    server_stop(&server);
}

uint64_t place_of_block(const char *path, unsigned block)
{
    char wanted[BLOCK_BYTES];
    char *log = malloc(16 * MIB);
    assert_non_null(log);
    fill_pattern(wanted, sizeof wanted, block);
    file_read(path, log, 16 * MIB, 0);
    const char *found = memmem(log, 16 * MIB, wanted, sizeof wanted);
    assert_non_null(found);
    uint64_t offset = (uint64_t)(found - log);
    free(log);
    return offset;
}

void flip_bit(const char *path, uint64_t offset)
{
    char byte;
    file_read(path, &byte, 1, offset);
    byte ^= 0x10;
    file_write(path, &byte, 1, offset);
}
