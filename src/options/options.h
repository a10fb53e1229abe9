/* The one table of options. It serves the plugin, dcdctl, config files, help and the manuals. */
#ifndef DCD_OPTIONS_OPTIONS_H
#define DCD_OPTIONS_OPTIONS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#include "base/device.h"
#include "base/settings.h"
#include "base/text.h"
#include "base/units.h"
#include "dcd.h"

/* Any value, a path made absolute included, fits this with its terminator. */
#define OPTION_VALUE_BYTES 4096

#define NO_DEVICE "none" /* in place of a path */

#define SMALLEST_CACHE_BYTES (16 * MIB)
#define NEW_CACHE_BYTES GIB /* a new cache file, where `cache-size` is not given */

enum io_method {
    IO_METHOD_AUTO,
    IO_METHOD_URING,
    IO_METHOD_SYNC
};

enum other_disk {
    OTHER_DISK_WARN,
    OTHER_DISK_REFUSE
};

enum transport_kind {
    TRANSPORT_NBD,
    TRANSPORT_UBLK,
    TRANSPORT_AUTO
};

enum data_format {
    DATA_FORMAT_AUTO,
    DATA_FORMAT_RAW
};

struct region_options {
    char path[OPTION_VALUE_BYTES]; /* absolute, an NBD URI or NO_DEVICE; "" if not given */
    uint64_t offset;               /* a multiple of 512, below 2^63 */
    uint64_t size;                 /* below 2^63, or SETTING_AUTO: up to the device's end */
    uint64_t partition;            /* from 1, in place of offset and size; or 0 */
};

/* It owns no memory, so it may be copied by assignment. */
struct dcd_options {
    struct region_options data;
    struct region_options cache; /* to open these two, use options_region */
    struct region_options mirror;
    enum data_format data_format;
    bool create;
    bool read_only;
    bool degraded;
    enum other_disk other_disk;
    enum io_method io;
    enum transport_kind transport;
    char handover[OPTION_VALUE_BYTES]; /* absolute, or "" */
    char control[OPTION_VALUE_BYTES];  /* absolute, or "" */
    char config[OPTION_VALUE_BYTES];   /* already read */
    struct settings settings;

    /* Any of the functions may be NULL. */
    dcd_log_fn *log;
    void *log_context;
    dcd_progress_fn *progress;
    void *progress_context;
    dcd_damage_fn *damage;
    void *damage_context;

    /* A bit for each row of the table. What is set directly overrides the config file. */
    uint64_t set_directly, set_by_file;
};

/* The defaults, as dcd_options_new gives them. */
void options_init(struct dcd_options *options);
/* dcd_options_set for a "NAME=VALUE" from the command line. */
int options_set_argument(struct dcd_options *options, const char *argument,
                         struct dcd_error *error);
bool options_given(const struct dcd_options *options, const char *name);
/* Other than by a config file. */
bool options_given_directly(const struct dcd_options *options, const char *name);

/*
 * Once all are set: are the devices named, and do the options agree with each other? Whether
 * regions overlap is left to the caller, who can tell when two paths lead to one device.
 */
int options_check(const struct dcd_options *options, struct dcd_error *error);
/* The part of that check which needs no device, for simulations. */
int settings_check(const struct settings *settings, struct dcd_error *error);

/* The part of it that concerns only the cache, or only the mirror. */
int options_check_copy(const struct dcd_options *options, enum role role, struct dcd_error *error);

/* The word with which a role's options begin. */
const char *role_word(enum role role);
/* Whether any option of the role's region is given, if only as NO_DEVICE. */
bool options_mention(const struct dcd_options *options, enum role role);
/* Whether they name a device for it. */
bool options_have(const struct dcd_options *options, enum role role);
/* The role's region, with the data disk's path if it was given none of its own. */
struct region_options options_region(const struct dcd_options *options, enum role role);
/* Makes that the role's region, as if it had been given directly. NULL is for no device. */
void options_set_region(struct dcd_options *options, enum role role,
                        const struct region_options *region);
bool is_nbd_uri(const char *path);

struct option_change {
    const char *name, *value;
};

/*
 * Applies changes to the settings of a running disk, all or none. Gives -EBUSY for an option that
 * needs a restart. A watermark that moves past the other, alone, takes the other along.
 */
int settings_change(struct settings *settings, const struct option_change *changes, size_t count,
                    struct dcd_error *error);

struct option_info {
    const char *name;
    const char *syntax;   /* such as "SIZE|off" */
    const char *fallback; /* the default, as a value; NULL if there is none */
    const char *help;     /* one sentence or a few, on one line */
    bool live;            /* it can change while the disk is served */
};

/* The rows of the table in the manual's order, and NULL past the last. */
const struct option_info *option_at(size_t index);
/* Ignores letter case, and takes '_' for '-'. Gives NULL for an unknown name. */
const struct option_info *option_named(const char *name);

/* Writes the value as dcd_options_set would take it, or "" for a path or partition not given. */
void option_format(const struct option_info *option, const struct dcd_options *options,
                   char text[OPTION_VALUE_BYTES]);
/* The same from the settings alone. Gives false if the option is not one of them. */
bool option_format_setting(const struct option_info *option, const struct settings *settings,
                           char text[OPTION_VALUE_BYTES]);

enum option_selection {
    OPTIONS_ALL,
    OPTIONS_SETTINGS, /* those that steer the engine */
    OPTIONS_LIVE
};

/* Lists options with their help and defaults, in 80 columns. Errors stay in `out`. */
void options_print_help(FILE *out, enum option_selection selection);

/* The defaults, from the table of options. */
struct settings settings_default(void);
const char *policy_name(enum policy_kind kind);

/* Config files: an option on each line. docs/options.md has the forms that are understood. */

#define CONFIG_MAX_LINES 10000

/*
 * Sets the options that were not set directly. Relative paths start from `folder`, or from the
 * working directory if that is NULL. A failure may leave some of them set.
 */
int config_read(struct dcd_options *options, struct text_reader *reader, const char *folder,
                struct dcd_error *error);

/* Paths are made absolute at once, because nbdkit changes directory when it becomes a daemon. */

/*
 * A relative path starts from `folder`, or from the working directory if that is NULL. So does the
 * socket in an NBD URI. Links are kept, so that /dev/disk/by-id names stay in messages.
 */
int path_absolute(const char *path, const char *folder, char absolute[OPTION_VALUE_BYTES]);
/* Does it begin with a scheme, NBD's or another? */
bool is_uri(const char *path);

/* Sizes, times and percentages, as people type them. */

#define QUANTITY_TEXT_BYTES 32

enum quantity {
    QUANTITY_SIZE,    /* bytes: 4096, 8s, 4K, 4MiB, 1.5G. Units are powers of 1024 */
    QUANTITY_TIME,    /* nanoseconds: 200ms, 1.5s, 1h. Only 0 needs no unit */
    QUANTITY_PERCENT, /* whole: 75% or 75 */
    QUANTITY_COUNT    /* whole */
};

/*
 * Gives -EINVAL for what is not such a quantity, and -ERANGE from 2^63 up. A fraction of a byte or
 * of a nanosecond is dropped.
 */
int quantity_parse(enum quantity kind, const char *text, uint64_t *value);
/* Exactly, so that it parses to the same value. Returns `text`. */
const char *quantity_format(enum quantity kind, uint64_t value, char text[QUANTITY_TEXT_BYTES]);
/* For messages: "a size such as 64K or 1.5G". */
const char *quantity_example(enum quantity kind);

/* Finds the word that was meant: an option, a value, a command or a flag. */

/* Ignores letter case, and takes '_' and ' ' for '-'. */
bool same_word(const char *a, const char *b);

/* Start with {.typed = word}, and show it every candidate. */
struct suggestion {
    const char *typed;
    const char *nearest; /* NULL while no candidate has been near enough */
    size_t distance;
};

void suggestion_consider(struct suggestion *suggestion, const char *candidate);

#endif
