#include "host/notebook.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/checksum.h"
#include "host/host.h"
#include "options/options.h"
#include "os/state_folder.h"

#define SYSTEM_FOLDER "/etc/dcd/failed"
#define ATTRIBUTE_PREFIX "user.dcd.failed."
#define LINE_BYTES 160

/* Places are numbered: the image file, then each folder. */
#define ON_IMAGE 0U
#define IN_OWN_FOLDER 1U

struct entry {
    struct note note;
    uint64_t serial; /* an older note may be left in a place that has become unwritable */
};

struct names {
    struct cache_id file;
    char attribute[sizeof ATTRIBUTE_PREFIX + CACHE_ID_DIGITS];
};

static struct names names_of(const uint8_t cache_id[NOTE_ID_BYTES])
{
    struct names names = {.file = cache_id_of(cache_id)};
    (void)snprintf(names.attribute, sizeof names.attribute, ATTRIBUTE_PREFIX "%s",
                   cache_id_of(cache_id).text);
    return names;
}

static const char *const state_words[] = {
    [NOTE_UNWATCHED] = "unwatched", [NOTE_RETIRED] = "retired", [NOTE_CACHED] = "cached"};

static void encode(const struct names *names, const struct entry *entry, char line[LINE_BYTES])
{
    int length =
        snprintf(line, LINE_BYTES, "cache=%s state=%s run=%" PRIx64 " serial=%" PRIx64,
                 names->file.text, state_words[entry->note.kind], entry->note.run, entry->serial);
    (void)snprintf(line + length, LINE_BYTES - (size_t)length, " crc=%08" PRIx32 "\n",
                   checksum(line, (uint64_t)length));
}

static uint64_t number_after(const char *line, const char *key)
{
    const char *found = strstr(line, key);
    return found ? strtoull(found + strlen(key), NULL, 16) : 0;
}

/* A line is valid only if it is the very one that its values would give. */
static int decode(const struct names *names, const char *line, struct entry *entry)
{
    char expected[LINE_BYTES];
    entry->note.run = number_after(line, " run=");
    entry->serial = number_after(line, " serial=");
    for (entry->note.kind = NOTE_UNWATCHED; entry->note.kind <= NOTE_CACHED; entry->note.kind++) {
        encode(names, entry, expected);
        if (strcmp(line, expected) == 0)
            return 0;
    }
    return -EBADMSG;
}

static int read_place(const struct host_notebook *book, unsigned place, const struct names *names,
                      struct entry *entry)
{
    char line[LINE_BYTES];
    int result = place == ON_IMAGE ? image_file_get(book->image, names->attribute, line, LINE_BYTES)
                                   : state_folder_get(book->folders[place - IN_OWN_FOLDER],
                                                      names->file.text, line, LINE_BYTES);
    return result ? result : decode(names, line, entry);
}

/* Gives the last failure, and its place. */
static int read_newest(const struct host_notebook *book, const struct names *names,
                       struct entry *newest, unsigned *failed_place)
{
    int failure = 0;
    *newest = (struct entry){0};
    for (unsigned place = 0; place <= book->folder_count; place++) {
        struct entry entry;
        int result = read_place(book, place, names, &entry);
        if (!result && entry.serial > newest->serial)
            *newest = entry;
        if (result && result != -ENODATA) {
            failure = result;
            *failed_place = place;
        }
    }
    return failure;
}

static int read_note(struct notebook *notebook, const uint8_t cache_id[NOTE_ID_BYTES],
                     struct note *note)
{
    const struct host_notebook *book = (struct host_notebook *)notebook;
    struct names names = names_of(cache_id);
    struct entry newest;
    unsigned place = ON_IMAGE;

    int result = read_newest(book, &names, &newest, &place);
    *note = newest.note;
    if (result && place == ON_IMAGE)
        env_log(book->env, DCD_LOG_ERROR, "cannot read the data disk's extended attribute %s: %s",
                names.attribute, strerror(-result));
    else if (result)
        env_log(book->env, DCD_LOG_ERROR, "cannot read the note %s/%s: %s",
                book->folders[place - IN_OWN_FOLDER], names.file.text, strerror(-result));
    return result;
}

static int remove_everywhere(const struct host_notebook *book, const struct names *names)
{
    int failure = image_file_remove(book->image, names->attribute);
    for (unsigned i = 0; i < book->folder_count; i++) {
        int result = state_folder_remove(book->folders[i], names->file.text);
        failure = failure ? failure : result;
    }
    return failure;
}

static int write_note(struct notebook *notebook, const uint8_t cache_id[NOTE_ID_BYTES],
                      const struct note *note)
{
    const struct host_notebook *book = (struct host_notebook *)notebook;
    struct names names = names_of(cache_id);
    if (!book->writable)
        return -EROFS;
    if (note->kind == NOTE_NONE)
        return remove_everywhere(book, &names);

    struct entry entry;
    unsigned place;
    int result = read_newest(book, &names, &entry, &place);
    if (result)
        return result;
    char line[LINE_BYTES];
    encode(&names, &(struct entry){*note, entry.serial + 1}, line);
    /* The attribute travels with the image, and the file is found however the image is reached. */
    int on_image = image_file_set(book->image, names.attribute, line);
    int in_folder = book->folder_count > 0
                        ? state_folder_set(book->folders[0], names.file.text, line)
                        : on_image;
    return on_image == 0 ? 0 : in_folder;
}

/* Paths are made absolute now, since a daemon changes its working directory. */
static bool add_folder(struct host_notebook *book, const char *base, const char *below)
{
    char path[OPTION_VALUE_BYTES];
    if (!base || !base[0] || snprintf(path, sizeof path, "%s%s", base, below) >= (int)sizeof path ||
        path_absolute(path, NULL, book->folders[book->folder_count]))
        return false;
    book->folder_count++;
    return true;
}

void host_notebook_init(struct host_notebook *book, struct env *env, const struct image_file *image,
                        bool writable)
{
    *book = (struct host_notebook){
        .notebook = {read_note, write_note}, .env = env, .image = image, .writable = writable};
    if (add_folder(book, secure_getenv("DCD_STATE_DIR"), ""))
        return;
    bool is_root = geteuid() == 0;
    if (is_root)
        add_folder(book, SYSTEM_FOLDER, "");
    if (!add_folder(book, secure_getenv("XDG_STATE_HOME"), "/dcd/failed"))
        add_folder(book, secure_getenv("HOME"), "/.local/state/dcd/failed");
    if (!is_root)
        add_folder(book, SYSTEM_FOLDER, "");
}

struct notebook *host_notebook_create(struct env *env, const struct image_file *image,
                                      bool writable)
{
    struct host_notebook *book = malloc(sizeof *book);
    if (!book)
        return NULL;
    host_notebook_init(book, env, image, writable);
    return &book->notebook;
}
