#include "host/host.h"

#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

#include "base/units.h"
#include "os/kernel_file.h"

/* A thread's stack takes address space that it never touches. */
#define THREAD_STACKS_BYTES (48 * MIB)

struct hierarchy {
    const char *controller; /* as /proc/self/cgroup has it */
    const char *mount, *limit_file, *pinned_key;
};

static const struct hierarchy hierarchies[] = {
    {"0::", "/sys/fs/cgroup", "memory.max", "anon "},
    {":memory:", "/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss "},
};

static void narrow(struct memory_room *room, uint64_t most, uint64_t used, const char *limit)
{
    uint64_t left = most - min_u64(most, used);
    if (left < room->bytes)
        *room = (struct memory_room){left, limit};
}

static void narrow_to_rlimit(struct memory_room *room, const char *root, struct rlimit rlimit,
                             const char *used_key, const char *limit)
{
    uint64_t used_kib = 0;
    if (rlimit.rlim_cur == RLIM_INFINITY)
        return;
    kernel_field_number(root, "proc/self/status", used_key, &used_kib);
    narrow(room, rlimit.rlim_cur, used_kib * KIB + THREAD_STACKS_BYTES, limit);
}

/* Every ancestor's limit applies too. Cached files do not count as used, since they give way. */
static void narrow_to_cgroup(struct memory_room *room, const char *root,
                             const struct hierarchy *hierarchy)
{
    char groups[PATH_MAX];
    if (!kernel_text(root, "proc/self/cgroup", groups, sizeof groups))
        return;
    char *group = strstr(groups, hierarchy->controller);
    if (!group)
        return;
    group += strlen(hierarchy->controller);
    group[strcspn(group, "\n")] = '\0';

    for (char *end = group + strlen(group); end; end = strrchr(group, '/')) {
        char folder[2 * PATH_MAX];
        uint64_t most;
        uint64_t used = 0;
        *end = '\0';
        (void)snprintf(folder, sizeof folder, "%s%s%s", root, hierarchy->mount, group);
        if (!kernel_number(folder, hierarchy->limit_file, &most))
            continue;
        kernel_field_number(folder, "memory.stat", hierarchy->pinned_key, &used);
        narrow(room, most, used, "the control group's memory limit");
    }
}

struct memory_room host_memory_room(const char *root)
{
    struct memory_room room = {UINT64_MAX, "nothing"};
    struct rlimit rlimit;
    uint64_t available_kib;

    if (kernel_field_number(root, "proc/meminfo", "MemAvailable:", &available_kib))
        narrow(&room, available_kib * KIB, 0, "the machine's free memory");
    if (getrlimit(RLIMIT_AS, &rlimit) == 0)
        narrow_to_rlimit(&room, root, rlimit, "VmSize:", "the address space limit (ulimit -v)");
    if (getrlimit(RLIMIT_DATA, &rlimit) == 0)
        narrow_to_rlimit(&room, root, rlimit, "VmData:", "the data size limit (ulimit -d)");
    for (size_t i = 0; i < COUNT_OF(hierarchies); i++)
        narrow_to_cgroup(&room, root, &hierarchies[i]);
    return room;
}
