#include "host/nbd/nbd.h"

#include <ctype.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/units.h"

/* The length of "NAME=" if the parameter holds a relative path, else 0. */
static size_t relative_path_at(const char *parameter)
{
    static const char *const names[] = {"socket=", "tls-certificates=", "tls-psk-file="};

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        size_t length = strlen(names[i]);
        if (strncmp(parameter, names[i], length) == 0) {
            const char *path = parameter + length;
            bool absolute = path[0] == '/' || strncasecmp(path, "%2f", 3) == 0;
            return absolute ? 0 : length;
        }
    }
    return 0;
}

static void put_escaped(FILE *out, const char *path)
{
    for (const unsigned char *next = (const unsigned char *)path; *next; next++) {
        bool plain = (*next < 0x80 && isalnum(*next)) || strchr("/-._", *next);
        (void)fprintf(out, plain ? "%c" : "%%%02X", *next);
    }
}

char *remote_uri_resolve(const char *uri, const char *directory)
{
    char *resolved = NULL;
    size_t size = 0;
    FILE *out = open_memstream(&resolved, &size);
    if (!out)
        return NULL;

    const char *query = strchr(uri, '?');
    for (const char *next = uri; *next; next++) {
        (void)fputc(*next, out);
        bool separates = query && (next == query || (next > query && strchr("&;", *next)));
        size_t name_length = separates ? relative_path_at(next + 1) : 0;
        if (name_length) {
            (void)fwrite(next + 1, 1, name_length, out);
            put_escaped(out, directory);
            (void)fputc('/', out);
            next += name_length;
        }
    }
    bool failed = ferror(out);
    if (fclose(out) || failed) {
        free(resolved);
        return NULL;
    }
    return resolved;
}
