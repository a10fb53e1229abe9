/*
 * Usage: load FOLDER SEED
 * Writes files in several ways at once, and knows what each sector must hold. A sector is read past
 * the page cache before it is written again, so no lost write is covered up.
 *
 * It obeys a word on each line, and answers with the number of writes so far:
 *   work    returns once every writer has got further. They go on afterwards
 *   rest    stops them and closes the files, with no flush
 *   check   reads every file whole, while they rest
 */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/units.h"
#include "sim/sim.h"

#define SECTOR_WORDS (SECTOR_BYTES / sizeof(uint64_t))
#define BUFFER_BYTES (512 * KIB)
#define STEPS_OF_PROGRESS 2
#define LOOK_MICROSECONDS 20000
#define SCRIBBLE_MICROSECONDS 500
#define HOLE_PERCENT 6

struct writer {
    const char *name;
    size_t file_bytes, most_bytes;
    int flags;
    bool replaces;  /* writes a new file each time, and renames it */
    bool scribbles; /* keeps changing each sector's first word in its buffer, also in flight */
    unsigned pause_milliseconds;

    char path[PATH_MAX];
    struct random random;
    uint64_t *stamps; /* of each sector's last write, or 0 for zeroes */
    uint64_t *buffer;
    atomic_uint steps;
    atomic_bool is_in_flight;
    pthread_t thread;
};

/* The flushes are rare, or little would be left in the server's memory alone. */
static struct writer writers[] = {
    {"unflushed", 2 * MIB, 8 * KIB, .flags = O_DIRECT},
    {"unflushed-long", 8 * MIB, 128 * KIB, .flags = O_DIRECT, .pause_milliseconds = 10},
    {"scribbled", MIB, 32 * KIB, .flags = O_DIRECT, .scribbles = true, .pause_milliseconds = 30},
    {"bypassing", 4 * MIB, BUFFER_BYTES, .flags = O_DIRECT, .pause_milliseconds = 100},
    {"buffered", 2 * MIB, 32 * KIB, .pause_milliseconds = 10},
    {"synced", MIB, 16 * KIB, .flags = O_DSYNC, .pause_milliseconds = 150},
    {"replaced", 24 * KIB, 24 * KIB, .replaces = true, .pause_milliseconds = 50},
};
static atomic_bool is_working;

static void require(bool holds, const struct writer *writer, const char *action)
{
    if (holds)
        return;
    (void)fprintf(stderr, "load: cannot %s %s: %s\n", action, writer->path, strerror(errno));
    _exit(EXIT_FAILURE);
}

static uint64_t word_of(const struct writer *writer, size_t offset, size_t word)
{
    uint64_t stamp = writer->stamps[offset / SECTOR_BYTES + word / SECTOR_WORDS];
    return stamp * (offset + word * sizeof stamp + 1);
}

static void verify(struct writer *writer, size_t offset, size_t bytes)
{
    int fd = open(writer->path, O_RDONLY | O_DIRECT);
    require(fd >= 0 && pread(fd, writer->buffer, bytes, (off_t)offset) == (ssize_t)bytes, writer,
            "read");
    close(fd);
    for (size_t word = 0; word < bytes / sizeof(uint64_t); word++) {
        bool is_scribbled = writer->scribbles && word % SECTOR_WORDS == 0;
        if (is_scribbled || writer->buffer[word] == word_of(writer, offset, word))
            continue;
        (void)fprintf(stderr, "load: %s does not hold what was written at byte %zu\n", writer->path,
                      offset + word * sizeof(uint64_t));
        _exit(EXIT_FAILURE);
    }
}

static void *scribble(void *argument)
{
    struct writer *writer = argument;
    for (uint64_t mark = 1; writer->is_in_flight; mark++) {
        for (size_t word = 0; word < writer->most_bytes / sizeof mark; word += SECTOR_WORDS)
            __atomic_store_n(&writer->buffer[word], mark, __ATOMIC_RELAXED);
        usleep(SCRIBBLE_MICROSECONDS);
    }
    return NULL;
}

static void write_buffer(struct writer *writer, int fd, size_t offset, size_t bytes)
{
    pthread_t scribbler;
    writer->is_in_flight = true;
    errno = writer->scribbles ? pthread_create(&scribbler, NULL, scribble, writer) : 0;
    require(!errno, writer, "scribble on");
    require(pwrite(fd, writer->buffer, bytes, (off_t)offset) == (ssize_t)bytes, writer, "write");
    writer->is_in_flight = false;
    if (writer->scribbles)
        pthread_join(scribbler, NULL);
}

static void overwrite(struct writer *writer, const char *path, size_t offset, size_t bytes)
{
    bool is_hole = !writer->replaces && random_chance(&writer->random, HOLE_PERCENT);
    uint64_t stamp = is_hole ? 0 : random_next(&writer->random) | 1;
    for (size_t at = offset; at < offset + bytes; at += SECTOR_BYTES)
        writer->stamps[at / SECTOR_BYTES] = stamp;
    for (size_t word = 0; word < bytes / sizeof(uint64_t); word++)
        writer->buffer[word] = word_of(writer, offset, word);

    int fd = open(path, O_WRONLY | O_CREAT | writer->flags, 0600);
    require(fd >= 0, writer, "open");
    if (is_hole)
        require(
            !fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)bytes),
            writer, "make a hole in");
    else
        write_buffer(writer, fd, offset, bytes);
    require(!close(fd), writer, "close");
}

static void replace(struct writer *writer)
{
    char path[sizeof writer->path + sizeof ".new"];
    (void)snprintf(path, sizeof path, "%s.new", writer->path);
    verify(writer, 0, writer->file_bytes);
    overwrite(writer, path, 0, writer->file_bytes);
    require(!rename(path, writer->path), writer, "replace");
}

static void change(struct writer *writer)
{
    size_t sectors = 1 + random_below(&writer->random, writer->most_bytes / SECTOR_BYTES);
    size_t first = random_below(&writer->random, writer->file_bytes / SECTOR_BYTES - sectors + 1);
    verify(writer, first * SECTOR_BYTES, sectors * SECTOR_BYTES);
    overwrite(writer, writer->path, first * SECTOR_BYTES, sectors * SECTOR_BYTES);
}

static void *keep_writing(void *argument)
{
    struct writer *writer = argument;
    while (is_working) {
        (writer->replaces ? replace : change)(writer);
        writer->steps++;
        usleep(writer->pause_milliseconds * 1000);
    }
    return NULL;
}

static void create(struct writer *writer, const char *folder, uint64_t seed)
{
    (void)snprintf(writer->path, sizeof writer->path, "%s/%s", folder, writer->name);
    writer->random.state = seed;
    writer->stamps = calloc(writer->file_bytes / SECTOR_BYTES, sizeof writer->stamps[0]);
    writer->buffer = aligned_alloc(BLOCK_BYTES, BUFFER_BYTES);
    int fd = open(writer->path, O_WRONLY | O_CREAT | O_EXCL, 0600);
    require(writer->stamps && writer->buffer && fd >= 0 &&
                !ftruncate(fd, (off_t)writer->file_bytes),
            writer, "make");
    close(fd);
}

static void work(void)
{
    unsigned goals[COUNT_OF(writers)];
    bool was_working = atomic_exchange(&is_working, true);
    for (size_t i = 0; i < COUNT_OF(writers); i++) {
        goals[i] = writers[i].steps + STEPS_OF_PROGRESS;
        errno =
            was_working ? 0 : pthread_create(&writers[i].thread, NULL, keep_writing, &writers[i]);
        require(!errno, &writers[i], "start writing");
    }
    for (size_t i = 0; i < COUNT_OF(writers); i++)
        while (writers[i].steps < goals[i])
            usleep(LOOK_MICROSECONDS);
}

static void rest(void)
{
    if (atomic_exchange(&is_working, false))
        for (size_t i = 0; i < COUNT_OF(writers); i++)
            pthread_join(writers[i].thread, NULL);
}

static void check(void)
{
    for (struct writer *writer = writers; writer < writers + COUNT_OF(writers); writer++)
        for (size_t offset = 0; offset < writer->file_bytes; offset += BUFFER_BYTES)
            verify(writer, offset, min_u64(writer->file_bytes - offset, BUFFER_BYTES));
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return EXIT_FAILURE;
    struct random seeds = {strtoull(argv[2], NULL, 0)};
    for (size_t i = 0; i < COUNT_OF(writers); i++)
        create(&writers[i], argv[1], random_next(&seeds));

    for (char line[16]; fgets(line, sizeof line, stdin);) {
        if (strcmp(line, "work\n") == 0)
            work();
        else if (strcmp(line, "rest\n") == 0)
            rest();
        else if (strcmp(line, "check\n") == 0)
            check();
        else
            return EXIT_FAILURE;
        unsigned steps = 0;
        for (size_t i = 0; i < COUNT_OF(writers); i++)
            steps += writers[i].steps;
        printf("%u\n", steps);
        (void)fflush(stdout);
    }
    return EXIT_SUCCESS;
}
