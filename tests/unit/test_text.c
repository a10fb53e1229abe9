/* The line reader gives the same lines however the file was saved. */
#include <errno.h>
#include <iconv.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#define ZLIB_CONST
#include <zlib.h>

#include <cmocka.h>

#include "base/text.h"
#include "base/units.h"
#include "dice.h"

#define ROOM (4 * MIB)

static char plain[ROOM], encoded[ROOM], packed[ROOM], joined[ROOM];
static struct dcd_error error;

static size_t encode(const char *encoding, char *text)
{
    iconv_t converter = iconv_open(encoding, "UTF-8");
    size_t left = strlen(text);
    size_t room = ROOM;
    char *to = encoded;
    assert_int_equal(iconv(converter, &text, &left, &to, &room), 0);
    assert_int_equal(iconv_close(converter), 0);
    return ROOM - room;
}

/* Appends a gzip member to `packed` at `offset`, and gives its end. */
static size_t pack(const char *bytes, size_t count, size_t offset)
{
    z_stream zlib = {.next_in = (const Bytef *)bytes,
                     .avail_in = (uInt)count,
                     .next_out = (Bytef *)packed + offset,
                     .avail_out = (uInt)(ROOM - offset)};
    assert_int_equal(deflateInit2(&zlib, 1, Z_DEFLATED, 16 + MAX_WBITS, 8, 0), Z_OK);
    assert_int_equal(deflate(&zlib, Z_FINISH), Z_STREAM_END);
    assert_int_equal(deflateEnd(&zlib), Z_OK);
    return offset + zlib.total_out;
}

/* Leaves the lines in `joined`, each ended by LF, and gives the last result. */
static int join(struct text_reader *reader)
{
    char *end = joined;
    struct text_line line;
    int result;
    for (uint64_t number = 1; (result = text_read_line(reader, &line, &error)) == 1; number++) {
        assert_true(line.number == number && line.length == strlen(line.text));
        end = mempcpy(end, line.text, line.length);
        *end++ = '\n';
    }
    *end = '\0';
    text_close(reader);
    return result;
}

static int read_all(const char *bytes, size_t count)
{
    struct text_reader *reader;
    assert_int_equal(text_open_memory("f", bytes, count, &reader, &error), 0);
    return join(reader);
}

static void expect_lines(const char *bytes, size_t count, const char *lines)
{
    assert_int_equal(read_all(bytes, count), 0);
    assert_true(strcmp(joined, lines) == 0);
}

static void endings_may_be_mixed_or_missing(void **state)
{
    (void)state;
    expect_lines("", 0, "");
    expect_lines("\n", 1, "\n");
    expect_lines("a", 1, "a\n");
    expect_lines("a\r\nb\rc\n\r\n\rd", 11, "a\nb\nc\n\n\nd\n");
    expect_lines("a\r\n", 3, "a\n");
    expect_lines("caf\xe9\n", 5, "caf\xe9\n");
}

/* Long enough that endings and characters straddle the reader's buffers. */
static void write_sample(char *expected, const char *mark, const char *ending)
{
    static const char *const pieces[] = {"a", "7,", "x", " ", "\xc3\xa9", "\xf0\x9f\x92\xbe"};
    char *end = stpcpy(plain, mark);
    for (int line = 0; line < 30000; line++) {
        for (uint64_t count = dice_roll(6); count; count--) {
            const char *piece = pieces[dice_roll(COUNT_OF(pieces))];
            end = stpcpy(end, piece);
            expected = stpcpy(expected, piece);
        }
        end = stpcpy(end, ending);
        expected = stpcpy(expected, "\n");
    }
}

static void every_encoding_gives_the_same_lines(void **state)
{
    (void)state;
    static const char *const encodings[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE",
                                            "UTF-32BE"};
    static const char *const endings[] = {"\n", "\r\n", "\r"};
    static char expected[ROOM];
    for (size_t form = 0; form < 2 * COUNT_OF(endings); form++) {
        write_sample(expected, form % 2 ? "\xef\xbb\xbf" : "", endings[form / 2]);
        for (size_t i = 0; i < COUNT_OF(encodings); i++) {
            size_t bytes = encode(encodings[i], plain);
            expect_lines(encoded, bytes, expected);
            size_t cut = dice_roll(bytes);
            size_t first_member = pack(encoded, cut, 0);
            expect_lines(packed, pack(encoded + cut, bytes - cut, first_member), expected);
        }
    }
}

static void crlf_across_a_buffer_edge_is_one_ending(void **state)
{
    (void)state;
    for (size_t shift = 0; shift < 2; shift++) {
        char *end = stpcpy(plain, shift ? "x" : "");
        for (size_t i = 0; i < 200000; i++)
            end = stpcpy(end, "\r\n");
        assert_int_equal(read_all(plain, (size_t)(end - plain)), 0);
        assert_int_equal(strlen(joined), shift + 200000);
    }
}

static void the_line_limit_is_exact(void **state)
{
    (void)state;
    memset(plain, 'x', ROOM);
    plain[1] = '\n';
    assert_int_equal(read_all(plain, 2 + TEXT_MAX_LINE_BYTES), 0);
    assert_int_equal(read_all(plain, 3 + TEXT_MAX_LINE_BYTES), -E2BIG);
    assert_int_equal(read_all(plain, ROOM), -E2BIG);
    assert_non_null(strstr(error.message, "f:2: the line is longer than 65536"));
}

static void expect_fault(const char *bytes, size_t count, const char *lines, const char *message)
{
    assert_true(read_all(bytes, count) < 0);
    assert_string_equal(joined, lines);
    assert_non_null(strstr(error.message, message));
}

static void faults_come_after_the_good_lines(void **state)
{
    (void)state;
    expect_fault("first line\nb\0c\n", 15, "first line\n", "f:2: a NUL byte");
    expect_fault("\0\0\0\0\0\0\0\0", 8, "", "f:1: a NUL byte");
    expect_fault("\xff\xfex\0\n\0\0\xdcy\0", 10, "x\n", "f:2: not valid UTF-16");
    expect_fault("\xff\xfex\0\n\0y", 7, "x\n", "f:2: the file ends inside a character");
    expect_fault("\x28\xb5\x2f\xfd rest", 9, "", "only gzip");
    size_t bytes = pack("a\nb\nhalf", 8, 0);
    expect_fault(packed, bytes - 3, "a\nb\n", "f:3: the gzip data is cut short");
    packed[bytes - 6] ^= 1;
    expect_fault(packed, bytes, "a\nb\n", "f:3: the gzip data is damaged");
}

static void a_dash_is_standard_input(void **state)
{
    (void)state;
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    size_t bytes = pack("a\r\nb", 4, 0);
    assert_int_equal(write(ends[1], packed, bytes), bytes);
    assert_int_equal(close(ends[1]), 0);
    assert_int_equal(dup2(ends[0], STDIN_FILENO), STDIN_FILENO);

    struct text_reader *reader;
    assert_int_equal(text_open("-", &reader, &error), 0);
    assert_string_equal(text_name(reader), "standard input");
    assert_int_equal(join(reader), 0);
    assert_string_equal(joined, "a\nb\n");
}

static void files_report_progress_and_absence(void **state)
{
    (void)state;
    struct text_reader *reader;
    assert_int_equal(text_open("no/such/file", &reader, &error), -ENOENT);
    assert_non_null(strstr(error.message, "no/such/file"));
    assert_int_equal(text_open("src", &reader, &error), -EISDIR);

    assert_int_equal(text_open("LICENSE", &reader, &error), 0);
    struct text_line line;
    uint64_t bytes = 0;
    uint64_t done = 0;
    uint64_t total = 0;
    while (text_read_line(reader, &line, &error) == 1) {
        bytes += line.length + 1;
        text_progress(reader, &done, &total);
        assert_int_equal(done, bytes);
    }
    assert_true(total > 0 && done == total);
    text_close(reader);
}

static void trimming_knows_invisible_spaces(void **state)
{
    (void)state;
    char padded[] = " \t\xc2\xa0x \xc3\xa0\xe2\x80\x8b \x1a";
    assert_string_equal(text_trim(padded), "x \xc3\xa0");
    char blank[] = " \xc2\xa0";
    assert_string_equal(text_trim(blank), "");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(endings_may_be_mixed_or_missing),
        cmocka_unit_test(every_encoding_gives_the_same_lines),
        cmocka_unit_test(crlf_across_a_buffer_edge_is_one_ending),
        cmocka_unit_test(the_line_limit_is_exact),
        cmocka_unit_test(faults_come_after_the_good_lines),
        cmocka_unit_test(a_dash_is_standard_input),
        cmocka_unit_test(files_report_progress_and_absence),
        cmocka_unit_test(trimming_knows_invisible_spaces),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
