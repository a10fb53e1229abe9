#include "workload.h"

#include "client.h"

#define HOT_PERCENT 85
#define AUDIT_PERCENT 10

struct range {
    uint64_t offset, bytes;
};

/* Half are whole blocks. The others begin and end at any sector. */
static struct range draw_range(struct client *client, uint64_t most_bytes)
{
    const struct scenario *scenario = &client->machine->scenario;
    struct random *random = &client->random;
    uint64_t unit = random_chance(random, 50) ? BLOCK_BYTES : SECTOR_BYTES;
    uint64_t offset = random_chance(random, HOT_PERCENT)
                          ? scenario->hot_offset + random_below(random, scenario->hot_bytes)
                          : random_below(random, scenario->data_bytes);
    offset = round_down(offset, unit);
    uint64_t bytes = round_up(random_between(random, 1, most_bytes), unit);
    return (struct range){offset, min_u64(bytes, scenario->data_bytes - offset)};
}

static uint64_t small_size(struct client *client)
{
    return random_chance(&client->random, 75) ? BLOCK_BYTES : 3 * BLOCK_BYTES;
}

static uint64_t large_size(struct client *client)
{
    return random_chance(&client->random, 95) ? 96 * KIB : client->machine->scenario.data_bytes;
}

static uint64_t any_size(struct client *client)
{
    return random_chance(&client->random, 70) ? small_size(client) : large_size(client);
}

static unsigned draw_flags(struct client *client)
{
    return random_chance(&client->random, client->machine->scenario.fua_percent) ? DCD_FUA : 0;
}

static void write_range(struct client *client, struct range range)
{
    if (client_may_change(client, range.offset, range.bytes))
        checked_write(client, range.offset, range.bytes, draw_flags(client));
}

static void write_small(struct client *client)
{
    write_range(client, draw_range(client, small_size(client)));
}

static void write_large(struct client *client)
{
    write_range(client, draw_range(client, large_size(client)));
}

static void write_bytes(struct client *client)
{
    struct range range = draw_range(client, BLOCK_BYTES);
    uint64_t skip = random_below(&client->random, range.bytes);
    range.offset += skip;
    range.bytes = random_between(&client->random, 1, range.bytes - skip);
    if (random_chance(&client->random, 80))
        write_range(client, range);
    else if (client_may_change(client, range.offset, range.bytes))
        checked_zero(client, range.offset, range.bytes, draw_flags(client));
}

static void read_range(struct client *client, struct range range)
{
    checked_read(client, range.offset, range.bytes);
}

static void stream(struct client *client, void (*request)(struct client *, struct range))
{
    struct range whole = draw_range(client, 320 * KIB);
    uint64_t step = BLOCK_BYTES * random_between(&client->random, 1, 6);
    for (uint64_t done = 0; done < whole.bytes; done += step)
        request(client, (struct range){whole.offset + done, min_u64(step, whole.bytes - done)});
}

static void write_stream(struct client *client)
{
    stream(client, write_range);
}

static void read_stream(struct client *client)
{
    stream(client, read_range);
}

static void read_some(struct client *client)
{
    read_range(client, draw_range(client, any_size(client)));
}

static void zero(struct client *client)
{
    struct range range = draw_range(client, any_size(client));
    unsigned flags = draw_flags(client);
    flags |= random_chance(&client->random, 50) ? DCD_MAY_TRIM : 0;
    flags |= random_chance(&client->random, 10) ? DCD_FAST_ZERO : 0;
    if (client_may_change(client, range.offset, range.bytes))
        checked_zero(client, range.offset, range.bytes, flags);
}

static void trim(struct client *client)
{
    struct range range = draw_range(client, any_size(client));
    if (client_may_change(client, range.offset, range.bytes))
        checked_trim(client, range.offset, range.bytes, draw_flags(client));
}

static void flush(struct client *client)
{
    checked_flush(client);
}

static void prefetch(struct client *client)
{
    struct range range = draw_range(client, any_size(client));
    checked_prefetch(client, range.offset, range.bytes);
}

static void extent(struct client *client)
{
    struct range range = draw_range(client, large_size(client));
    checked_extent(client, range.offset, range.bytes);
}

static void drain(struct client *client)
{
    checked_drain(client);
}

/* One at a time, or the machine could not tell which settings are in force. */
static void reconfigure(struct client *client)
{
    if (client != client->machine->clients)
        return;
    settings_shuffle_live(&client->machine->settings, &client->random);
    machine_reconfigure(client->machine);
}

/* Long enough, at times, for every timer. The cut at the end finds what is overdue. */
static void rest(struct client *client)
{
    struct machine *machine = client->machine;
    uint64_t longest = random_chance(&client->random, 30) ? 2500 * MILLISECOND : 50 * MILLISECOND;
    machine_sleep(machine, random_below(&client->random, longest));
    if (random_chance(&client->random, machine->cut_percent))
        machine_try_cut(machine);
}

static void outage(struct client *client)
{
    struct machine *machine = client->machine;
    machine->may_fail = true;
    machine_trace(machine, "the server goes down");
    drive_lose_server(&machine->data);
    machine_sleep(machine, random_below(&client->random, 100 * MILLISECOND));
    machine->data.server_down = false;
}

static void (*const handlers[REQUEST_COUNT])(struct client *) = {
    [REQUEST_WRITE] = write_small,
    [REQUEST_WRITE_LARGE] = write_large,
    [REQUEST_WRITE_BYTES] = write_bytes,
    [REQUEST_WRITE_STREAM] = write_stream,
    [REQUEST_READ] = read_some,
    [REQUEST_READ_STREAM] = read_stream,
    [REQUEST_ZERO] = zero,
    [REQUEST_TRIM] = trim,
    [REQUEST_FLUSH] = flush,
    [REQUEST_PREFETCH] = prefetch,
    [REQUEST_EXTENT] = extent,
    [REQUEST_DRAIN] = drain,
    [REQUEST_RECONFIGURE] = reconfigure,
    [REQUEST_REST] = rest,
    [REQUEST_OUTAGE] = outage,
};

static enum request draw_request(struct client *client)
{
    const unsigned *weights = client->machine->scenario.weights;
    uint64_t total = 0;
    for (int request = 0; request < REQUEST_COUNT; request++)
        total += weights[request];
    int request = 0;
    for (uint64_t left = random_below(&client->random, total); left >= weights[request]; request++)
        left -= weights[request];
    return (enum request)request;
}

static void run_client(void *argument)
{
    struct client *client = argument;
    struct machine *machine = client->machine;
    for (; client->requests_left; client->requests_left--) {
        handlers[draw_request(client)](client);
        if (random_chance(&client->random, AUDIT_PERCENT))
            machine_audit(machine);
        /* As a queue of tasks does, when none of them can run. */
        if (random_chance(&client->random, 10))
            engine_use_pause(machine->engine);
        if (random_chance(&client->random, 30))
            machine_sleep(machine, random_below(&client->random, machine->scenario.data_latency));
    }
}

void workload_run(struct machine *machine, unsigned requests)
{
    unsigned count = machine->scenario.clients;
    struct thread *threads[MAX_CLIENTS];
    for (unsigned i = 0; i < count; i++) {
        machine->clients[i].requests_left = (requests + i) / count;
        threads[i] = machine_thread(machine, run_client, &machine->clients[i]);
    }
    for (unsigned i = 0; i < count; i++)
        machine_join(machine, threads[i]);
    machine_audit(machine);
}
