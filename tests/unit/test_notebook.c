/* Notes about failed caches, on an image file and in folders. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "../nbd/scratch.h"
#include "host/notebook.h"

#define FILE_NAME "ab000000000000000000000000000001"
#define ATTRIBUTE "user.dcd.failed." FILE_NAME

static const uint8_t id[NOTE_ID_BYTES] = {0xab, [15] = 1};
static const uint8_t other_id[NOTE_ID_BYTES] = {0xab, [15] = 2};
static const struct image_file no_image = {.fd = -1};
static struct host_notebook book;
static char last_message[DCD_ERROR_BYTES];

static void keep_message(struct env *env, enum dcd_log_level level, const char *message)
{
    (void)env, (void)level;
    (void)snprintf(last_message, sizeof last_message, "%s", message);
}

static void open_book(const struct image_file *image, bool writable)
{
    static struct env env = {.log = keep_message};
    host_notebook_init(&book, &env, image, writable);
}

static int put(enum note_kind kind, uint64_t run)
{
    return book.notebook.write(&book.notebook, id, &(struct note){kind, run});
}

static void expect_note(const uint8_t *cache_id, enum note_kind kind, uint64_t run)
{
    struct note note = {NOTE_RETIRED, ~run};
    assert_int_equal(book.notebook.read(&book.notebook, cache_id, &note), 0);
    assert_int_equal(note.kind, kind);
    assert_int_equal(note.run, run);
}

static void expect_unreadable(const char *place)
{
    struct note note;
    assert_true(book.notebook.read(&book.notebook, id, &note) < 0);
    assert_contains(last_message, place);
}

static struct image_file open_image(void)
{
    file_create("data.img", MIB);
    if (setxattr("data.img", "user.trial", "", 0, 0) || removexattr("data.img", "user.trial"))
        skip_because("the scratch folder has no extended attributes");
    return (struct image_file){.fd = open("data.img", O_RDONLY | O_CLOEXEC), .writable = true};
}

static void nothing_is_made_until_a_note_is_written(void **state)
{
    (void)state;
    setenv("DCD_STATE_DIR", "deep//in/here/", 1);
    open_book(&no_image, true);
    expect_note(id, NOTE_NONE, 0);
    assert_int_equal(put(NOTE_NONE, 0), 0);
    assert_string_equal(must("ls -A"), "");

    assert_int_equal(put(NOTE_UNWATCHED, 7), 0);
    expect_note(id, NOTE_UNWATCHED, 7);
    assert_int_equal(put(NOTE_RETIRED, UINT64_MAX), 0);
    assert_string_equal(must("find . -type f"), "./deep/in/here/" FILE_NAME);
    expect_note(id, NOTE_RETIRED, UINT64_MAX);
    expect_note(other_id, NOTE_NONE, 0);

    assert_int_equal(put(NOTE_NONE, 0), 0);
    assert_string_equal(must("find . -type f"), "");
}

static void a_note_travels_with_an_image_and_stays_behind_too(void **state)
{
    (void)state;
    struct image_file image = open_image();
    open_book(&image, true);
    assert_int_equal(put(NOTE_RETIRED, 5), 0);
    open_book(&no_image, true);
    expect_note(id, NOTE_RETIRED, 5);
    open_book(&image, true);
    must("cp -a data.img moved.img && rm -r data.img state");

    image_file_close(&image);
    image.fd = open("moved.img", O_RDONLY | O_CLOEXEC);
    expect_note(id, NOTE_RETIRED, 5);
    assert_int_equal(put(NOTE_NONE, 0), 0);
    assert_int_equal(getxattr("moved.img", ATTRIBUTE, NULL, 0), -1);
    image_file_close(&image);
}

static void the_newest_note_counts_wherever_it_is(void **state)
{
    (void)state;
    struct image_file image = open_image();
    open_book(&image, true);
    assert_int_equal(put(NOTE_RETIRED, 1), 0);
    image.writable = false;
    assert_int_equal(put(NOTE_UNWATCHED, 2), 0);
    expect_note(id, NOTE_UNWATCHED, 2);
    image.writable = true;
    assert_int_equal(put(NOTE_RETIRED, 3), 0);
    expect_note(id, NOTE_RETIRED, 3);

    assert_int_equal(put(NOTE_NONE, 0), 0);
    expect_note(id, NOTE_NONE, 0);
    image_file_close(&image);
}

static void a_damaged_note_is_an_error_that_names_it(void **state)
{
    (void)state;
    static const char *const damage[] = {"sed -i s/run=1/run=2/", "truncate -s -3", "truncate -s 0",
                                         "sed -i s/unwatched/retired/"};
    struct image_file image = open_image();
    open_book(&no_image, true);
    for (size_t i = 0; i < COUNT_OF(damage); i++) {
        assert_int_equal(put(NOTE_UNWATCHED, 1), 0);
        must("%s state/" FILE_NAME, damage[i]);
        expect_unreadable("state/" FILE_NAME);
        assert_int_equal(put(NOTE_NONE, 0), 0);
    }
    assert_int_equal(setxattr("data.img", ATTRIBUTE, "junk", 4, 0), 0);
    open_book(&image, true);
    expect_unreadable(ATTRIBUTE);
    image_file_close(&image);
}

static void a_note_that_cannot_be_kept_is_an_error(void **state)
{
    (void)state;
    open_book(&no_image, false);
    assert_int_equal(put(NOTE_RETIRED, 1), -EROFS);
    assert_string_equal(must("ls -A && touch state"), "");
    open_book(&no_image, true);
    assert_int_equal(put(NOTE_RETIRED, 1), -ENOTDIR);
    expect_note(id, NOTE_NONE, 0);
}

static void folders_follow_the_user(void **state)
{
    (void)state;
    size_t own = geteuid() == 0 ? 1 : 0;
    unsetenv("DCD_STATE_DIR");
    unsetenv("XDG_STATE_HOME");
    setenv("HOME", "/home/someone", 1);
    open_book(&no_image, false);
    assert_string_equal(book.folders[own], "/home/someone/.local/state/dcd/failed");
    assert_string_equal(book.folders[1 - own], "/etc/dcd/failed");
    setenv("XDG_STATE_HOME", "/state", 1);
    open_book(&no_image, false);
    assert_string_equal(book.folders[own], "/state/dcd/failed");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(nothing_is_made_until_a_note_is_written),
        scratch_test(a_note_travels_with_an_image_and_stays_behind_too),
        scratch_test(the_newest_note_counts_wherever_it_is),
        scratch_test(a_damaged_note_is_an_error_that_names_it),
        scratch_test(a_note_that_cannot_be_kept_is_an_error),
        scratch_test(folders_follow_the_user),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
