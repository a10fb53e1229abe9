#include "replay/player.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define SOCKET_BYTES_PER_MICROSECOND 2500

struct client {
    struct player *player;
    struct thread *thread;
    struct condition *called;
    struct trace_request request;
    uint64_t position; /* in the trace, from 1; 0 while idle */
    struct client *next_idle;
};

struct player {
    struct env *env;
    const struct playing *playing;
    struct trace_cursor cursor;

    struct mutex *mutex; /* guards the clients and all below */
    struct condition *alarm, *client_freed, *write_answered;
    struct responses *responses;
    struct client *idle;
    bool stopping;
    int failure;
    struct client clients[PLAYER_MAX_DEPTH];
};

static bool changes_data(enum trace_kind kind)
{
    return kind != TRACE_READ && kind != TRACE_FLUSH;
}

static bool earlier_write_is_running(const struct client *client)
{
    const struct player *player = client->player;
    for (unsigned i = 0; i < player->playing->depth; i++) {
        const struct client *other = &player->clients[i];
        if (other->position && other->position < client->position &&
            changes_data(other->request.kind))
            return true;
    }
    return false;
}

/* Half the round trip, and the time to copy what goes that way. Such times overlap freely. */
static void travel(struct client *client, uint64_t bytes)
{
    struct player *player = client->player;
    struct env *env = player->env;

    if (!player->playing->round_trip)
        return;
    uint64_t arrival = env->now(env) + player->playing->round_trip / 2 +
                       bytes * MICROSECOND / SOCKET_BYTES_PER_MICROSECOND;
    while (env->now(env) < arrival)
        env->wait(env, client->called, player->mutex, arrival);
}

static void serve(struct client *client, const struct trace_request *request)
{
    struct player *player = client->player;
    struct responses *responses = player->responses;
    struct env *env = player->env;

    /* A flush covers only answered writes, and those before it were answered when it was traced. */
    while (request->kind == TRACE_FLUSH && earlier_write_is_running(client))
        env->wait(env, player->write_answered, player->mutex, NEVER);

    uint64_t start = env->now(env);
    travel(client, request->kind == TRACE_WRITE ? request->bytes : 0);
    env->unlock(env, player->mutex);
    int result = player->playing->serve(player->playing->context, request);
    env->lock(env, player->mutex);
    travel(client, request->kind == TRACE_READ ? request->bytes : 0);
    uint64_t time = env->now(env) - start;

    if (!player->failure)
        player->failure = result;
    if (request->kind == TRACE_READ)
        histogram_add(&responses->reads, time);
    else if (request->kind == TRACE_FLUSH)
        histogram_add(&responses->flushes, time);
    else if (request->kind != TRACE_TRIM)
        histogram_add(&responses->writes, time);
}

static void take_turn(struct client *client)
{
    struct player *player = client->player;
    struct trace_request request = client->request;

    if (request.flags & TRACE_FLUSH_FIRST)
        serve(client, &(struct trace_request){.kind = TRACE_FLUSH});
    request.flags &= (uint16_t)~TRACE_FLUSH_FIRST;
    if (player->playing->synchronous && changes_data(request.kind))
        request.flags |= TRACE_FUA;
    if (request.bytes || request.kind == TRACE_FLUSH)
        serve(client, &request);

    client->position = 0;
    client->next_idle = player->idle;
    player->idle = client;
    player->env->wake(player->env, player->client_freed);
    if (changes_data(request.kind))
        player->env->wake(player->env, player->write_answered);
}

static void run_client(void *argument)
{
    struct client *client = argument;
    struct player *player = client->player;
    struct env *env = player->env;

    env->lock(env, player->mutex);
    while (client->position || !player->stopping) {
        if (client->position)
            take_turn(client);
        else
            env->wait(env, client->called, player->mutex, NEVER);
    }
    env->unlock(env, player->mutex);
}

static int dispatch(struct player *player, const struct trace_request *request, uint64_t origin)
{
    struct env *env = player->env;
    uint64_t due = origin + request->time + player->responses->delay;

    env->lock(env, player->mutex);
    while (env->now(env) < due)
        env->wait(env, player->alarm, player->mutex, due);
    while (!player->idle)
        env->wait(env, player->client_freed, player->mutex, NEVER);
    player->responses->delay += env->now(env) - due;

    struct client *client = player->idle;
    player->idle = client->next_idle;
    client->request = *request;
    client->position = player->cursor.position;
    env->wake(env, client->called);
    int failure = player->failure;
    env->unlock(env, player->mutex);
    return failure;
}

static int dispatch_all(struct player *player)
{
    const struct playing *playing = player->playing;
    uint64_t origin = player->env->now(player->env);
    struct trace_request request;
    int result;

    while ((result = trace_next(&player->cursor, &request)) > 0) {
        result = playing->watch(playing->context, player->cursor.position - 1);
        if (!result)
            result = dispatch(player, &request, origin);
        if (result)
            break;
    }
    return result;
}

static int start_clients(struct player *player)
{
    struct env *env = player->env;

    player->mutex = env->mutex_create(env);
    player->alarm = env->condition_create(env);
    player->client_freed = env->condition_create(env);
    player->write_answered = env->condition_create(env);
    if (!player->mutex || !player->alarm || !player->client_freed || !player->write_answered)
        return -ENOMEM;
    for (unsigned i = 0; i < player->playing->depth; i++) {
        struct client *client = &player->clients[i];
        *client = (struct client){
            .player = player, .called = env->condition_create(env), .next_idle = player->idle};
        if (client->called)
            client->thread = env->thread_start(env, "client", run_client, client);
        if (!client->thread)
            return -ENOMEM;
        player->idle = client;
    }
    return 0;
}

static void stop_clients(struct player *player)
{
    struct env *env = player->env;

    for (unsigned i = 0; i < player->playing->depth; i++) {
        struct client *client = &player->clients[i];
        if (client->thread) {
            env->lock(env, player->mutex);
            player->stopping = true;
            env->wake(env, client->called);
            env->unlock(env, player->mutex);
            env->thread_join(env, client->thread);
        }
        env->condition_destroy(env, client->called);
    }
    env->condition_destroy(env, player->write_answered);
    env->condition_destroy(env, player->client_freed);
    env->condition_destroy(env, player->alarm);
    env->mutex_destroy(env, player->mutex);
}

int play_trace(struct env *env, const struct playing *playing, struct responses *responses)
{
    assert(playing->depth >= 1 && playing->depth <= PLAYER_MAX_DEPTH);
    struct player *player = calloc(1, sizeof *player);
    if (!player)
        return -ENOMEM;

    *responses = (struct responses){0};
    player->env = env;
    player->playing = playing;
    player->responses = responses;
    player->cursor.trace = playing->trace;
    int result = start_clients(player);
    if (!result)
        result = dispatch_all(player);
    stop_clients(player);
    if (!result)
        result = player->failure;
    free(player);
    return result;
}
