/*
 * Writes a line through the cache and reads it back. It overwrites the start of the data disk.
 *
 *   cc hello.c $(pkg-config --cflags --libs libdcd) -o hello
 *   truncate -s 64M disk.img
 *   ./hello disk.img cache.img
 */
#include <dcd.h>
#include <stdio.h>
#include <string.h>

static int open_disk(const char *data, const char *cache, struct dcd **disk,
                     struct dcd_error *error)
{
    const char *const settings[][2] = {
        {"data", data}, {"cache", cache}, {"cache-size", "16M"}, {"create", "true"}};
    struct dcd_options *options = dcd_options_new();
    if (!options)
        return -1;
    int result = 0;
    for (size_t i = 0; i < sizeof settings / sizeof settings[0] && !result; i++)
        result = dcd_options_set(options, settings[i][0], settings[i][1], error);
    if (!result)
        result = dcd_open(options, disk, error);
    dcd_options_free(options);
    return result;
}

static int greet(struct dcd *disk)
{
    const char line[] = "Hello from libdcd";
    char found[sizeof line];
    int result = dcd_write(disk, line, sizeof line, 0, DCD_FUA);
    if (!result)
        result = dcd_read(disk, found, sizeof found, 0);
    if (result)
        fprintf(stderr, "hello: %s\n", strerror(-result));
    else
        puts(found);
    return result;
}

static int report(const struct dcd_error *error)
{
    fprintf(stderr, "hello: %s\n", error->message);
    return 1;
}

int main(int argc, char **argv)
{
    struct dcd_error error = {"out of memory"};
    struct dcd *disk;
    if (argc != 3) {
        fputs("Usage: hello DATA CACHE\n", stderr);
        return 2;
    }
    if (open_disk(argv[1], argv[2], &disk, &error))
        return report(&error);
    int status = dcd_start(disk, &error) ? report(&error) : greet(disk) != 0;
    /* Closing drains the cache, so the data disk then holds the line by itself. */
    return dcd_close(disk, &error) ? report(&error) : status;
}
