#include "options/options.h"

#include <errno.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#define LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"

bool is_uri(const char *path)
{
    size_t scheme_bytes = strspn(path, LETTERS "+");
    return scheme_bytes > 0 && strncmp(path + scheme_bytes, "://", 3) == 0;
}

bool is_nbd_uri(const char *path)
{
    return is_uri(path) && strncmp(path, "nbd", 3) == 0;
}

/* Where the relative part of a path or URI begins, or NULL if it has none. */
static const char *relative_part(const char *path)
{
    if (!is_uri(path))
        return *path == '/' ? NULL : path;
    const char *socket = strstr(path, "?socket=");
    if (!socket)
        socket = strstr(path, "&socket=");
    if (!socket)
        return NULL;
    socket += strlen("?socket=");
    return *socket == '/' || strncasecmp(socket, "%2f", 3) == 0 ? NULL : socket;
}

/* Writes `folder` with a final slash, escaped for a URI if need be. */
static void write_folder(const char *folder, bool escape, char text[3 * OPTION_VALUE_BYTES])
{
    char *end = text;
    bool has_slash = *folder && folder[strlen(folder) - 1] == '/';
    for (; *folder; folder++) {
        if (escape && !strchr(LETTERS "0123456789/-._~", *folder))
            end += snprintf(end, sizeof "%00", "%%%02X", (unsigned char)*folder);
        else
            *end++ = *folder;
    }
    if (!has_slash)
        *end++ = '/';
    *end = '\0';
}

int path_absolute(const char *path, const char *folder, char absolute[OPTION_VALUE_BYTES])
{
    if (strlen(path) >= OPTION_VALUE_BYTES)
        return -ENAMETOOLONG;
    const char *relative = relative_part(path);
    if (!relative) {
        memcpy(absolute, path, strlen(path) + 1);
        return 0;
    }
    char working[OPTION_VALUE_BYTES];
    if (!folder && !getcwd(working, sizeof working))
        return errno == ERANGE ? -ENAMETOOLONG : -ENOENT;
    char prefix[3 * OPTION_VALUE_BYTES];
    write_folder(folder ? folder : working, relative != path, prefix);

    int head_bytes = (int)(relative - path);
    while (strncmp(relative, "./", 2) == 0)
        relative += 1 + strspn(relative + 1, "/");
    int length =
        snprintf(absolute, OPTION_VALUE_BYTES, "%.*s%s%s", head_bytes, path, prefix, relative);
    return length < OPTION_VALUE_BYTES ? 0 : -ENAMETOOLONG;
}
