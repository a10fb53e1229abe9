#include "os/kernel_file.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "os/shortage.h"

#define FILE_BYTES 8192
#define NUMBER_BYTES 64

bool kernel_text(const char *folder, const char *file, char *text, size_t bytes)
{
    char path[PATH_MAX];
    if (snprintf(path, sizeof path, "%s/%s", folder, file) >= (int)sizeof path)
        return false;
    ssize_t length = read_patiently(path, text, bytes - 1);
    if (length <= 0)
        return false;
    text[text[length - 1] == '\n' ? length - 1 : length] = '\0';
    return true;
}

bool kernel_field(const char *folder, const char *file, const char *key, char *text, size_t bytes)
{
    char all[FILE_BYTES];
    if (!kernel_text(folder, file, all, sizeof all))
        return false;
    char *rest = all;
    for (const char *line; (line = strsep(&rest, "\n"));)
        if (strncmp(line, key, strlen(key)) == 0)
            return snprintf(text, bytes, "%s", line + strlen(key)) < (int)bytes;
    return false;
}

bool kernel_field_number(const char *folder, const char *file, const char *key, uint64_t *number)
{
    char text[NUMBER_BYTES];
    if (!kernel_field(folder, file, key, text, sizeof text))
        return false;
    char *end;
    uint64_t value = strtoull(text, &end, 10);
    if (end == text)
        return false;
    *number = value;
    return true;
}

bool kernel_number(const char *folder, const char *file, uint64_t *number)
{
    return kernel_field_number(folder, file, "", number);
}

bool kernel_put(const char *folder, const char *file, const char *text)
{
    char path[PATH_MAX];
    if (snprintf(path, sizeof path, "%s/%s", folder, file) >= (int)sizeof path)
        return false;
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    bool done = write(fd, text, strlen(text)) == (ssize_t)strlen(text);
    close(fd);
    return done;
}
