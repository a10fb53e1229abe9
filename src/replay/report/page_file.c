#include "replay/report/report.h"

#include <errno.h>
#include <libgen.h>
#include <limits.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/error.h"

static int refuse(const char *path, int number, struct dcd_error *error)
{
    return FAIL(error, -number, "cannot write the page %s: %s", path, strerror(number));
}

static bool holds_page(const char *path)
{
    static const char opening[] = "<!doctype html";
    char start[sizeof opening] = "";
    const char *extension = strrchr(path, '.');

    if (extension && (strcasecmp(extension, ".html") == 0 || strcasecmp(extension, ".htm") == 0))
        return true;
    FILE *file = fopen(path, "re");
    if (!file)
        return false;
    bool found = fgets(start, sizeof start, file) && strcasecmp(start, opening) == 0;
    (void)fclose(file);
    return found;
}

int page_file_check(const char *path, struct dcd_error *error)
{
    struct stat status;
    char folder[PATH_MAX];

    if (!*path || strcmp(path, "-") == 0)
        return FAIL(error, -EINVAL, "--html needs the name of a file");
    if (stat(path, &status)) {
        if (errno != ENOENT)
            return refuse(path, errno, error);
        (void)snprintf(folder, sizeof folder, "%s", path);
        return access(dirname(folder), W_OK) ? refuse(path, errno, error) : 0;
    }
    if (S_ISDIR(status.st_mode))
        return refuse(path, EISDIR, error);
    if (S_ISBLK(status.st_mode) || (S_ISREG(status.st_mode) && status.st_size && !holds_page(path)))
        return FAIL(error, -EEXIST,
                    "--html would overwrite %s, which is not a page. Give another name", path);
    return access(path, W_OK) ? refuse(path, errno, error) : 0;
}

int page_file_write(const char *path, const struct report *report, struct dcd_error *error)
{
    FILE *file = fopen(path, "we");
    if (!file)
        return refuse(path, errno, error);

    int number = -report_html(report, file);
    if (!number && ferror(file))
        number = errno ? errno : EIO;
    if (fclose(file) && !number)
        number = errno;
    return number ? refuse(path, number, error) : 0;
}
