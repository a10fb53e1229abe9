#include "cli/replace_advice.h"

#include <string.h>

#include "cli/command.h"
#include "cli/target.h"

enum edit {
    EDIT_NONE,
    EDIT_SET,
    EDIT_REMOVE
};

struct advice {
    const struct dcd_options *newcomer;
    enum role role;
    const struct dcd_options *file; /* what the config file says, or NULL if none is known */
};

/* Reads the config file from which the disk has its cache and mirror, if it has them from one. */
static bool read_file(const char *disk, struct dcd_options *file)
{
    struct record record;
    struct path path;

    if (target_record(disk, &record, NULL) == 0) {
        if (record_given(&record, file, NULL) || options_given_directly(file, "cache") ||
            options_given_directly(file, "mirror"))
            return false;
        return file->config[0] != '\0';
    }
    if (record_name(&record, disk, NULL))
        return false;
    path = record_config_path(&record);
    options_init(file);
    return dcd_options_set(file, "config", path.text, NULL) == 0;
}

static bool is_of(const struct option_info *option, enum role role)
{
    return strncmp(option->name, role_word(role), strlen(role_word(role))) == 0;
}

static enum edit edit_of(const struct advice *advice, const struct option_info *option)
{
    const struct dcd_options *newcomer = advice->newcomer;
    bool mirror_goes = !options_have(newcomer, advice->role);
    char was[OPTION_VALUE_BYTES];
    char is[OPTION_VALUE_BYTES];

    if (!is_of(option, advice->role) && !(mirror_goes && is_of(option, ROLE_MIRROR)))
        return EDIT_NONE;
    /* A new mirror has the old one's lag unless it is given another. */
    if (!mirror_goes && option == option_named("mirror-lag") &&
        !options_given(newcomer, option->name))
        return EDIT_NONE;
    if (!options_given(newcomer, option->name) || (mirror_goes && is_of(option, ROLE_MIRROR)))
        return !advice->file || options_given(advice->file, option->name) ? EDIT_REMOVE : EDIT_NONE;
    if (!advice->file || !options_given(advice->file, option->name))
        return EDIT_SET;
    option_format(option, advice->file, was);
    option_format(option, newcomer, is);
    return strcmp(was, is) == 0 ? EDIT_NONE : EDIT_SET;
}

static size_t count_edits(const struct advice *advice, enum edit edit)
{
    size_t count = 0;
    for (size_t i = 0; option_at(i); i++)
        count += edit_of(advice, option_at(i)) == edit;
    return count;
}

static void print_edits(const struct advice *advice)
{
    char value[OPTION_VALUE_BYTES];
    const char *lead = advice->file ? "  remove  " : "  remove  any of ";

    for (size_t i = 0; option_at(i); i++) {
        if (edit_of(advice, option_at(i)) != EDIT_SET)
            continue;
        option_format(option_at(i), advice->newcomer, value);
        printf("  set     ");
        print_config_line(option_at(i)->name, value);
    }
    for (size_t i = 0; option_at(i); i++) {
        if (edit_of(advice, option_at(i)) != EDIT_REMOVE)
            continue;
        printf("%s%s", lead, option_at(i)->name);
        lead = ", ";
    }
    if (count_edits(advice, EDIT_REMOVE))
        printf("\n");
}

void replace_advise(const char *disk, const struct dcd_options *newcomer, enum role role)
{
    struct dcd_options file;
    const struct advice advice = {newcomer, role, read_file(disk, &file) ? &file : NULL};

    if (count_edits(&advice, EDIT_SET) + count_edits(&advice, EDIT_REMOVE) == 0) {
        printf("%s needs no change.\n", file.config);
        return;
    }
    printf("\nThe disk must not be started with its old options again. Change %s:\n",
           advice.file ? file.config : "them");
    print_edits(&advice);
}
