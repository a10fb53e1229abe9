#include "succession/succession.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/error.h"
#include "base/id_hash.h"
#include "os/kernel_file.h"
#include "os/resident.h"
#include "os/state_folder.h"

#define MEMORY_FILE "handover"
#define SERVERS_FILE "servers"
#define STOP_FILE "stopped"
#define WORD_BYTES 64

static const char *const stop_words[] = {
    [LAST_STOP_BEGUN] = "begun", [LAST_STOP_CLEAN] = "clean", [LAST_STOP_FAILED] = "failed"};

static uint64_t this_boot(void)
{
    char id[WORD_BYTES];
    return kernel_text("/proc/sys/kernel/random", "boot_id", id, sizeof id) ? id_hash_text(0, id)
                                                                            : 0;
}

static int map_file(int fd, bool is_new, void **memory)
{
    struct stat status;
    /* A page that cannot be had later would kill the server. */
    int refusal = is_new ? posix_fallocate(fd, 0, HANDOVER_BYTES) : 0;
    if (refusal)
        return -refusal;
    /* The mapping keeps the lock. */
    if (flock(fd, LOCK_EX | LOCK_NB) || fstat(fd, &status))
        return -errno;
    if ((uint64_t)status.st_size < HANDOVER_BYTES)
        return -ENOENT;
    *memory = mmap(NULL, HANDOVER_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    return *memory == MAP_FAILED ? -errno : 0;
}

static int map(const char *folder, bool is_new, void **memory)
{
    char path[PATH_MAX];
    if (snprintf(path, sizeof path, "%s/" MEMORY_FILE, folder) >= (int)sizeof path)
        return -ENAMETOOLONG;
    int fd = open(path, O_RDWR | O_NOFOLLOW | O_CLOEXEC | (is_new ? O_CREAT | O_EXCL : 0), 0600);
    if (fd < 0)
        return -errno;
    int result = map_file(fd, is_new, memory);
    close(fd);
    return result;
}

int succession_create(const char *folder, struct dcd_error *error)
{
    void *memory = NULL;
    int result = map(folder, true, &memory);
    if (result)
        return FAIL(error, result,
                    "cannot make the server's buffer of 8 MiB in %s: %s; make room there", folder,
                    strerror(-result));
    handover_create(memory, this_boot());
    munmap(memory, HANDOVER_BYTES);
    return 0;
}

enum last_stop succession_last_stop(const char *folder)
{
    char word[WORD_BYTES];
    if (state_folder_get(folder, STOP_FILE, word, sizeof word) == 0)
        for (enum last_stop stop = LAST_STOP_BEGUN; stop <= LAST_STOP_FAILED; stop++)
            if (strcmp(word, stop_words[stop]) == 0)
                return stop;
    return LAST_STOP_NONE;
}

int succession_open(struct succession *succession, const char *folder, struct dcd_error *error)
{
    void *memory = NULL;
    int result = map(folder, false, &memory);
    if (result == -ENOENT)
        return handover_refuse(error, "the buffer that `dcdctl attach` made is missing");
    if (result == -EWOULDBLOCK)
        return FAIL(error, -EBUSY, "another server is using %s; leave handover= to dcdctl", folder);
    if (!result) {
        *succession = (struct succession){.folder = folder, .handover.memory = memory};
        result = state_folder_remove(folder, STOP_FILE);
    }
    if (result)
        return FAIL(error, result, "cannot use the handover in %s: %s; check that folder", folder,
                    strerror(-result));
    make_resident(memory, HANDOVER_BYTES);
    uint64_t rotates;
    (void)kernel_number(folder, SERVERS_FILE, &succession->predecessors);
    if (kernel_field_number(folder, SERVERS_FILE, "rotates ", &rotates))
        succession->cache_kind = rotates ? CACHE_KIND_HDD : CACHE_KIND_SSD;
    if (!kernel_field_number(folder, SERVERS_FILE, "lag ", &succession->mirror_lag))
        succession->mirror_lag = SETTING_AUTO;
    return handover_open(&succession->handover, memory, HANDOVER_BYTES, this_boot(), error);
}

void succession_close(struct succession *succession)
{
    if (succession->folder)
        munmap(succession->handover.memory, HANDOVER_BYTES);
}

/* No data rests on these two, so a full folder stops nothing. */

void succession_note_start(const struct succession *succession, const struct engine_status *status)
{
    char rotates[WORD_BYTES] = "";
    char lag[WORD_BYTES] = "";
    char text[3 * WORD_BYTES];
    if (status->has_cache && !status->cache_failed)
        (void)snprintf(rotates, sizeof rotates, "rotates %d\n", status->cache_rotates);
    if (status->has_mirror && !status->mirror_failed && !status->cache_failed)
        (void)snprintf(lag, sizeof lag, "lag %" PRIu64 "\n", status->mirror_lag);
    (void)snprintf(text, sizeof text, "%" PRIu64 "\n%s%s", succession->predecessors + 1, rotates,
                   lag);
    if (succession->folder)
        (void)state_folder_set(succession->folder, SERVERS_FILE, text);
}

void succession_note_stop(const struct succession *succession, enum last_stop stop)
{
    if (succession->folder)
        (void)state_folder_set(succession->folder, STOP_FILE, stop_words[stop]);
}
