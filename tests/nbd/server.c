#include "server.h"

#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static struct nbd_handle *try_connect(struct server *server)
{
    struct nbd_handle *client = nbd_create();
    assert_non_null(client);
    assert_nbd(nbd_set_strict_mode(client, LIBNBD_STRICT_COMMANDS));
    assert_nbd(nbd_add_meta_context(client, LIBNBD_CONTEXT_BASE_ALLOCATION));
    if (nbd_connect_unix(client, server->socket) == 0) {
        assert_true(server->client_count < SERVER_MAX_CLIENTS);
        server->clients[server->client_count++] = client;
        return client;
    }
    nbd_close(client);
    if (!is_running(server->pid))
        fail_msg("the server has ended:\n%s", file_text(server->log));
    return NULL;
}

struct nbd_handle *server_connect(struct server *server)
{
    struct nbd_handle *client;
    EVENTUALLY((client = try_connect(server)));
    return client;
}

struct nbd_handle *server_start(struct server *server, const char *format, ...)
{
    const char *name = server->name ? server->name : "dcd";
    char options[COMMAND_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(options, sizeof options, format, arguments);
    va_end(arguments);

    (void)snprintf(server->socket, sizeof server->socket, "%s.sock", name);
    (void)snprintf(server->control, sizeof server->control, "%s.ctl", name);
    (void)snprintf(server->log, sizeof server->log, "%s.log", name);
    unlink(server->socket);
    server->pid =
        spawn(server->log, "%s $NBDKIT -f -U %s \"$PLUGIN\" control=%s %s",
              server->wrapper ? server->wrapper : "", server->socket, server->control, options);
    return server_connect(server);
}

void server_disconnect(struct server *server)
{
    while (server->client_count > 0) {
        struct nbd_handle *client = server->clients[--server->client_count];
        nbd_shutdown(client, 0);
        nbd_close(client);
    }
}

int server_end(struct server *server, int signal)
{
    server_disconnect(server);
    return end_process(server->pid, signal);
}

void server_stop(struct server *server)
{
    int status = server_end(server, SIGTERM);
    if (status) {
        (void)fputs(file_text(server->log), stderr);
        fail_msg("the server ended with status %d", status);
    }
}

void server_kill(struct server *server)
{
    assert_int_equal(end_process(server->pid, SIGKILL), 128 + SIGKILL);
    server_disconnect(server);
}

uint64_t json_number_at(const char *json, const char *path)
{
    char keys[COMMAND_BYTES];
    char *rest = keys;
    json_t *root = json_loads(json, 0, NULL);
    const json_t *value = root;

    (void)snprintf(keys, sizeof keys, "%s", path);
    for (const char *key; (key = strsep(&rest, "."));)
        value = json_object_get(value, key);
    if (!json_is_integer(value) && !json_is_boolean(value))
        fail_msg("no number at %s in: %s", path, json);
    uint64_t number = json_is_true(value) ? 1 : (uint64_t)json_integer_value(value);
    json_decref(root);
    return number;
}

uint64_t server_number(const struct server *server, const char *path)
{
    return json_number_at(must("dcdctl status --json %s", server->control), path);
}

void assert_nbd_at(int64_t result, const char *call, const char *file, int line)
{
    if (result >= 0)
        return;
    print_error("%s: %s\n", call, nbd_get_error());
    _fail(file, line);
}

static char *new_pattern(uint64_t bytes, uint64_t seed)
{
    char *pattern = malloc(bytes);
    assert_non_null(pattern);
    fill_pattern(pattern, bytes, seed);
    return pattern;
}

static void expect_and_free(char *found, uint64_t bytes, uint64_t offset, uint64_t seed)
{
    char *wanted = new_pattern(bytes, seed);
    bool same = memcmp(found, wanted, bytes) == 0;
    free(wanted);
    free(found);
    if (!same)
        fail_msg("the %zu bytes at %zu are not those written", (size_t)bytes, (size_t)offset);
}

void client_write(struct nbd_handle *client, uint64_t bytes, uint64_t offset, uint64_t seed)
{
    char *pattern = new_pattern(bytes, seed);
    int result = nbd_pwrite(client, pattern, bytes, offset, 0);
    free(pattern);
    assert_nbd(result);
}

void client_expect(struct nbd_handle *client, uint64_t bytes, uint64_t offset, uint64_t seed)
{
    char *found = new_pattern(bytes, ~seed);
    assert_nbd(nbd_pread(client, found, bytes, offset, 0));
    expect_and_free(found, bytes, offset, seed);
}

void file_expect(const char *path, uint64_t bytes, uint64_t offset, uint64_t seed)
{
    char *found = new_pattern(bytes, ~seed);
    file_read(path, found, bytes, offset);
    expect_and_free(found, bytes, offset, seed);
}
