/* The trace readers: each format, the ways in which people save them, and what is refused. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dice.h"
#include "replay/trace/trace.h"

#define SAMPLES "tests/fuzz/corpus/trace/"

/* The last trace that was loaded; its `devices` are gone. */
static struct trace loaded;
static char notices[DCD_ERROR_BYTES];

static void keep_notice(void *context, const char *message)
{
    size_t used = strlen(notices);
    (void)context;
    (void)snprintf(notices + used, sizeof notices - used, "%s\n", message);
}

/* Gives "FORMAT: KIND OFFSET+BYTES@MICROSECONDS ...", or the refusal. */
static const char *describe(struct text_reader *text, struct trace_options options)
{
    static const char *const flags[] = {"",       "(fua)",     "(flush)", "(flush,fua)",
                                        "(trim)", "(trim,fua)"};
    static struct dcd_error said;
    static struct trace_cursor cursor;
    struct trace_request request;
    struct trace trace;

    notices[0] = '\0';
    options.notice = keep_notice;
    int result = trace_load(text, &options, &trace, &said);
    text_close(text);
    if (result)
        return said.message;

    FILE *out = fmemopen(said.message, sizeof said.message, "w");
    assert_non_null(out);
    (void)fprintf(out, "%s:", trace.format);
    cursor = (struct trace_cursor){.trace = &trace};
    while ((result = trace_next(&cursor, &request)) > 0)
        (void)fprintf(out, " %c%s%" PRIu64 "+%" PRIu64 "@%" PRIu64, "RWZTF"[request.kind],
                      flags[request.flags], request.offset, request.bytes,
                      request.time / MICROSECOND);
    assert_int_equal(result, 0);
    assert_int_equal(fclose(out), 0);
    loaded = trace;
    trace_free(&trace);
    return said.message;
}

static const char *read_with(const char *lines, struct trace_options options)
{
    struct text_reader *text = NULL;
    assert_int_equal(text_open_memory("t", lines, strlen(lines), &text, NULL), 0);
    return describe(text, options);
}

static const char *read_text(const char *lines)
{
    return read_with(lines, (struct trace_options){0});
}

static const char *read_sample(const char *path, const char *device)
{
    struct text_reader *text = NULL;
    assert_int_equal(text_open(path, &text, NULL), 0);
    return describe(text, (struct trace_options){.device = device});
}

static void assert_holds(const char *text, const char *part)
{
    if (!strstr(text, part))
        fail_msg("'%s' is not in '%s'", part, text);
}

static void tables_are_read_in_their_own_units(void **state)
{
    (void)state;
    assert_string_equal(read_sample(SAMPLES "msr.csv", "0"),
                        "msr: R7014609920+24576@0 W1317441536+8192@1332052 W2436440064+4096@2332061"
                        " W1317441536+4096@3328695 R1317441536+4096@4328695");
    assert_int_equal(loaded.disk_bytes, 6690 * MIB);
    assert_int_equal(loaded.bytes[TRACE_WRITE], 16384);
    assert_string_equal(read_text("3,63,4096,W,1700000000.000001,extra\n3,1,512,r,1700000000.5\n"),
                        "spc: W32256+4096@0 R512+512@499999");
    assert_string_equal(read_text("0,1,512,w,0\n0,1,512,w,2.5E-05\n"),
                        "spc: W512+512@0 W512+512@25");
    assert_string_equal(read_text("10,42,0,Read,512,512,7\n"), "msr: R512+512@0");
}

static void blkparse_gives_its_queue_events(void **state)
{
    (void)state;
    assert_string_equal(read_sample(SAMPLES "blkparse.txt", "8,16"),
                        "blkparse: W1052672+4096@0 F0+0@9000 W(flush,fua)2097152+8192@499000"
                        " R51200000+65536@1249000 T4194304+1048576@1999000");
    assert_int_equal(loaded.requests, 4);
    assert_int_equal(loaded.counts[TRACE_FLUSH], 2);
    assert_string_equal(notices, "");
    assert_string_equal(read_text("Input file sda.blktrace.0 added\n"
                                  "8,0 1 1 0.5 9 q ws 8 + 8 [a]\n"
                                  "8,0 1 2 0.6 9 Q FWS 0 + 0 [a]\n"
                                  "a (9)\n Reads Queued: 0, 0KiB\n"
                                  "8,0 1 3 0.7 9 Q R 16 + 1 (  120) [a]\n"),
                        "blkparse: W4096+4096@0 F0+0@100000 R8192+512@200000");
}

static void both_versions_of_iolog_are_read(void **state)
{
    (void)state;
    assert_string_equal(read_sample(SAMPLES "fio2.log", NULL),
                        "fio: W4096+8192@0 F0+0@2500 R4096+512@2500 T65536+65536@2500");
    assert_holds(read_sample(SAMPLES "fio3.log", "/srv/test file"),
                 "fio: W61440+4096@0 W774144+4096@99958 F0+0@99998 ");
    assert_string_equal(read_text("fio version 3 iolog\n10 read write 0 512\n"
                                  "fio version 3 iolog\n5 read read 0 512\n"),
                        "fio: R0+512@0 W0+512@5");
}

static void whole_iologs_are_played_together_or_in_turn(void **state)
{
    static const char two[] = "fio version 3 iolog\n10 /a write 0 1\n30 /a write 0 2\n40 /a close\n"
                              "fio version 3 iolog\n10 /a read 0 3\n20 /a read 0 4\n";
    (void)state;

    assert_string_equal(read_text(two), "fio: W0+1@0 R0+3@0 R0+4@10 W0+2@20");
    assert_int_equal(loaded.remarks.logs_together, 1);
    assert_string_equal(read_with(two, (struct trace_options){.logs = TRACE_LOGS_IN_TURN}),
                        "fio: W0+1@0 W0+2@20 R0+3@40 R0+4@50");
    assert_int_equal(loaded.remarks.logs_in_turn, 1);
    assert_false(loaded.remarks.cut_off);
    (void)read_text("fio version 3 iolog\n1 /a open\n2 /a write 0 40");
    assert_true(loaded.remarks.cut_off);
}

#define FIO_BUFFER_BYTES 8192
#define MOST_JOBS 6
#define JOB_MICROSECONDS 1000000

/* A request's offset is its time, and its length is odd: a line that is spliced would show. */
struct job {
    unsigned pace, time, writes;
    size_t held;
    char buffer[2 * FIO_BUFFER_BYTES];
};

static void job_says(struct job *job, const char *line, FILE *out)
{
    memcpy(job->buffer + job->held, line, strlen(line));
    job->held += strlen(line);
    if (job->held > FIO_BUFFER_BYTES) {
        assert_int_equal(fwrite(job->buffer, FIO_BUFFER_BYTES, 1, out), 1);
        job->held -= FIO_BUFFER_BYTES;
        memmove(job->buffer, job->buffer + FIO_BUFFER_BYTES, job->held);
    }
}

/* Writes what fio would for jobs that run side by side. Gives the number of requests. */
static unsigned run_jobs(unsigned count, FILE *out)
{
    static struct job jobs[MOST_JOBS];
    unsigned writes = 0;
    char line[64];

    for (unsigned i = 0; i < count; i++) {
        jobs[i] = (struct job){.pace = 500 + (unsigned)dice_roll(1500)};
        job_says(&jobs[i], "fio version 3 iolog\n0 /dev/x add\n0 /dev/x open\n", out);
    }
    for (unsigned running = count; running;) {
        struct job *job = jobs;
        for (unsigned i = 1; i < count; i++)
            job = jobs[i].time < job->time ? &jobs[i] : job;
        if (job->time < JOB_MICROSECONDS) {
            (void)snprintf(line, sizeof line, "%u /dev/x write %u 4321\n", job->time, job->time);
            job_says(job, line, out);
            job->time += 1 + (unsigned)dice_roll(job->pace);
            writes++;
        } else {
            (void)snprintf(line, sizeof line, "%u /dev/x close\n", job->time);
            job_says(job, line, out);
            assert_int_equal(fwrite(job->buffer, job->held, 1, out), 1);
            job->time = UINT_MAX;
            running--;
        }
    }
    return writes;
}

static int load_bytes(char *bytes, size_t count, struct trace *trace)
{
    struct text_reader *text = NULL;

    assert_int_equal(text_open_memory("t", bytes, count, &text, NULL), 0);
    int result = trace_load(text, &(struct trace_options){0}, trace, NULL);
    text_close(text);
    free(bytes);
    return result;
}

static void mingled_iologs_are_sorted_and_lose_only_torn_lines(void **state)
{
    (void)state;
    for (unsigned round = 0; round < 200; round++) {
        char *bytes = NULL;
        size_t count = 0;
        FILE *out = open_memstream(&bytes, &count);
        unsigned jobs = 2 + round % (MOST_JOBS - 1);
        unsigned writes = run_jobs(jobs, out);
        struct trace trace;
        struct trace_request request;

        assert_int_equal(fclose(out), 0);
        assert_int_equal(load_bytes(bytes, count, &trace), 0);
        assert_int_equal(trace.remarks.logs_mingled, jobs - 1);
        assert_in_range(trace.remarks.torn_lines, 1, count / FIO_BUFFER_BYTES + jobs);
        assert_in_range(trace.requests, writes - trace.remarks.torn_lines, writes);
        struct trace_cursor cursor = {.trace = &trace};
        for (uint64_t time = 0; trace_next(&cursor, &request) > 0; time = request.time) {
            assert_true(request.time >= time);
            assert_int_equal(request.offset, request.time / MICROSECOND);
            assert_int_equal(request.bytes, 4321);
        }
        trace_free(&trace);
    }
}

static void a_long_iolog_is_followed_by_the_next_run(void **state)
{
    char *bytes = NULL;
    size_t count = 0;
    FILE *out = open_memstream(&bytes, &count);
    struct trace trace;
    (void)state;

    for (unsigned jobs = 1; jobs <= 3; jobs++)
        (void)run_jobs(jobs, out);
    (void)run_jobs(1, out);
    assert_int_equal(fclose(out), 0);
    assert_int_equal(load_bytes(bytes, count, &trace), 0);
    assert_int_equal(trace.remarks.logs_in_turn, 3);
    assert_int_equal(trace.remarks.logs_mingled, 1 + 2);
    assert_in_range(trace.duration, 3990 * MILLISECOND, 4010 * MILLISECOND);
    trace_free(&trace);
}

static void nbdkit_gives_its_calls(void **state)
{
    static const char two_exports[] =
        "2025-12-31 23:59:59.000000 connection=1 Connect export=\"a b\" tls=0\n"
        "2025-12-31 23:59:59.000000 connection=2 Connect export=c tls=0\n"
        "2025-12-31 23:59:59.500000 connection=1 Read id=1 offset=0x200 count=0xA00 ...\n"
        "2025-12-31 23:59:59.600000 connection=2 Read id=1 offset=0x0 count=0x1 ...\n"
        "2026-01-01 00:00:00.250000 connection=1 Flush id=2 ...\n";
    (void)state;
    assert_string_equal(read_sample(SAMPLES "nbdkit.log", NULL),
                        "nbdkit: W(fua)0+4096@0 W(fua)8192+512@615 R0+1024@817 F0+0@1059"
                        " Z(fua)1048576+65536@1150 Z(trim,fua)2097152+65536@1326"
                        " T1048576+65536@2953 F0+0@3991");
    assert_string_equal(read_with(two_exports, (struct trace_options){.device = "a b"}),
                        "nbdkit: R512+2560@0 F0+0@750000");
}

static void nbdkit_may_start_again_and_leave_out_times(void **state)
{
    (void)state;
    assert_string_equal(
        read_text("! Ready thread_model=3\n"
                  "2026-01-01 00:00:01.0 connection=1 Connect export=a tls=0\n"
                  "2026-01-01 00:00:01.0 connection=1 Zero id=1 offset=0x0 count=0x9 fast=1 ...\n"
                  "2026-01-01 00:00:02.0 connection=1 ...Zero id=1 return=-1 error=ENOTSUP\n"
                  "! connection=1 Flush id=2 ...\n"
                  "! Ready thread_model=3\n! Fork\n"
                  "2026-01-01 00:00:04.0 connection=1 Connect export=a tls=0\n"
                  "2026-01-01 00:00:04.0 connection=1 Read id=1 offset=0x0 count=0x1 ...\n"),
        "nbdkit: Z0+9@0 F0+0@1000000 R0+1@3000000");
    assert_string_equal(notices, "");
    assert_int_equal(loaded.remarks.failed_requests, 1);
}

static void the_way_of_saving_changes_nothing(void **state)
{
    static const char *const spc[] = {
        "\357\273\2770,2000,4096,w,1.5\r\n0,8,512,r,2\r\n\x1a",
        ("Trace, 2024\n\nasu,lba,size,opcode,timestamp\n0,2000,4096,W,1.5\n,,,,\n# "
         "note\n0,8,512,R,2"),
        "sep=;\n0;2000;4096;w;1,5\n0;8;512;r;2\n",
        "0\t2000\t4096\tw\t1.5\n0\t8\t512\tr\t2\n",
        "0 2000  4096 w 1,5\n 0\t8 512 r 2\n",
        "0 | 2000 | 4096 | write | 1.5\n0 | 8 | 512 | read | 2\n",
        "\"0\",\"2,000\",\"4096.0\",\"w\",\"1,5\"\n'0', '8' ,\302\240512,'r','2'\n",
        "\"0,2000,4096,w,1.5\"\n\"0,8,512,r,2\"\n",
        ",Timestamp,Opcode,Size,LBA,ASU\n0,1.5,w,4096,2000,0\n1,2,r,512,8,0\n"};
    static const char *const msr[] = {
        ("Timestamp,Hostname,Disk Number,Type,Offset,Size,ResponseTime\n"
         "10,H,0,WRITE,512,4096,1\n30,h,0,read,0,512,1,,\n"),
        "10;\"a;b\";0;Write;512;4096;1\n30;\"a;b\";0;Read;0;512;\n",
        "10,,0,W,512,4.096E+03\n30,,0,R,0,512\n"};
    (void)state;

    for (size_t i = 0; i < COUNT_OF(spc); i++)
        assert_string_equal(read_text(spc[i]), "spc: W1024000+4096@0 R4096+512@500000");
    for (size_t i = 0; i < COUNT_OF(msr); i++)
        assert_string_equal(read_text(msr[i]), "msr: W512+4096@0 R0+512@2");
    (void)read_text(spc[1]);
    assert_string_equal(notices, "t:1: taken for a title: Trace, 2024\n");
}

static void a_malformed_line_is_named_with_its_cause(void **state)
{
    static const char *const cases[][2] = {
        {"0,1,512,w,0\n\n0,1x,512,w,1\n", "t:3: the LBA '1x' is not a whole number"},
        {"0,1,512,x,0\n0,1,512,w,1\n", "t:1: the Opcode 'x' is neither"},
        {"0,1,512\n0,1,512,w,1\n", "t:1: the Opcode is missing"},
        {"0,1,-512,w,0\n", "t:1: the Size '-512' is not"},
        {"0,1,4.096,w,0\n", "t:1: the Size '4.096' is not"},
        {"0,1,512,w,nan\n", "t:1: the Timestamp 'nan' is not"},
        {"0,1,512,w,0\nthe end\n", "t:2: the ASU 'the end' is not"},
        {"0,1,512,\x1b[2J,0\n", "the Opcode '?[2J'"},
        {"0,36028797018963968,512,w,0\n", "t:1: the LBA '36028797018963968' is too large"},
        {"0,2199023255552,512,w,0\n", "t:1: a request at byte 1125899906842624 ends past"},
        {"0,1,4294967297,w,0\n", "t:1: a request of 4294967297 bytes is above"},
        {"0,1,512,w,0\n0,1,512,w,1e9\n", "t:2: the time is over ten years"},
        {"1.28166E+17,h,0,Read,0,512,1\n", "t:1: the Timestamp '1.28166E+17' may have lost"},
        {"1,h,0,Read,0,512,1\n2,h,0,Read,0,51", "t:2: there are 6 columns, not 7"},
        {"1,h,0,Read,3,137,536,512,1\n", "t:1: there are 9 columns, not 7"},
        {"1,h,0,Read,0,512,1\n#REF!,h,0,Read,0,512,1\n", "t:2: the Timestamp '#REF!'"},
        {"1,h,0,Raed,0,512,1\n", "t:1: the Type 'Raed' is neither"},
        {"8,0 0 1 0.0 9 Q W 8 + x [a]\n", "t:1: the count of sectors 'x'"},
        {"8,0 0 1 0.0 9 Q W 8 + 8 [a]\n8,0 0 2 0.1 9 Q W", "t:2: the sector is missing"},
        {"8,0 0 1 0.0 9 Q W 8 + 8 [a]\nnonsense\n", "t:2: the device's major number"},
        {"8,0 0 1 0.0 9 Q W 8 + 8 [a]\nCPU0 (a):\n8,0 0 2\n", "t:3: the time is missing"},
        {"fio version 4 iolog\n", "t:1: the iolog version '4'"},
        {"fio version 2 iolog\n/a wirte 0 512\n", "t:2: the action 'wirte'"},
        {"fio version 3 iolog\n1 /a write 0\n", "t:2: the length is missing"},
        {"fio version 2 iolog\n/a write 0 512 9\n", "t:2: the word '9' comes after"},
        {"2025-01-01 10:00:00.0 connection=1 Read id=1 offset=0x0 count=0x1",
         "t:1: the call is cut"},
        {"2025-01-01 10:00:00.0 connection=1 Read id=1 count=0x1 ...",
         "t:1: the offset is missing"},
        {"2025-13-01 10:00:00.0 connection=1 Flush id=1 ...", "t:1: the date '2025-13-01'"},
        {"2025-01-01 10:00:00.0 connection=1 Fly id=1 ...", "t:1: the action 'Fly'"},
        {"2025-01-01 10:00:00.0 connection=1 Write 2025-01-01 10:00:09.0 connection=1 Read id=1 "
         "offset=0x0 count=0x1 ...",
         "t:1: the line is cut short, and another begins"},
        {"fio version 3 iolog\n1 /a write 0 5fio version 3 iolog\n", "t:2: the line is cut short"},
        {"0.000000000,Q,WS,2048,8\n", "If that is not its format, give MSR"},
        {"Dear diary\n", "t: no trace was found"},
        {"ASU,LBA,Size,Opcode,Timestamp\n", "t holds no requests"},
        {"", "t holds no requests"}};
    (void)state;

    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_holds(read_text(cases[i][0]), cases[i][1]);
}

static void skipped_lines_are_reported(void **state)
{
    (void)state;
    assert_string_equal(read_with("0,1,512,w,0\n0,1,512,w\n0,2,512,r,1\n",
                                  (struct trace_options){.skip_bad_lines = true}),
                        "spc: W512+512@0 R1024+512@1000000");
    assert_string_equal(notices, "t:2: skipped: the Timestamp is missing\n");
    assert_int_equal(loaded.skipped_lines, 1);
}

static void a_format_can_be_imposed(void **state)
{
    static const char either[] = "10,42,0,r,512,512\n";
    (void)state;
    assert_string_equal(read_text(either), "spc: R21504+0@0");
    assert_string_equal(read_with(either, (struct trace_options){.format = "MSR"}),
                        "msr: R512+512@0");
    assert_holds(read_with(either, (struct trace_options){.format = "csv"}),
                 "'csv' is not a format");
}

static void devices_lie_end_to_end_unless_one_is_chosen(void **state)
{
    static const char mixed[] = "7,2048,512,w,1\n2,0,512,w,2\n7,0,512,r,3\n";
    (void)state;
    assert_string_equal(read_text(mixed),
                        "spc: W1048576+512@0 W2097152+512@1000000 R0+512@2000000");
    assert_int_equal(loaded.disk_bytes, 3 * MIB);
    assert_string_equal(read_with(mixed, (struct trace_options){.device = "2"}), "spc: W0+512@0");
    assert_holds(read_with(mixed, (struct trace_options){.device = "3"}),
                 "no device '3'. Choose among '7' '2'");
    assert_string_equal(read_sample(SAMPLES "msr.csv", "WEB_1"), "msr: W4096+512@0");
}

static void time_never_runs_backwards(void **state)
{
    (void)state;
    assert_string_equal(read_text("0,0,1,w,100\n0,0,2,w,102\n0,0,3,w,101\n0,0,4,w,103\n"
                                  "0,0,5,w,1\n0,0,6,w,2\n"),
                        "spc: W0+1@0 W0+2@2000000 W0+3@2000000 W0+4@3000000 W0+5@3000000"
                        " W0+6@4000000");
    assert_int_equal(loaded.steps_back, 1);
    assert_int_equal(loaded.restarts, 1);
    assert_string_equal(read_text("0,0,1,w,0\n0,0,2,w,2\n0,0,3,w,0\n0,0,4,w,1\n"),
                        "spc: W0+1@0 W0+2@2000000 W0+3@2000000 W0+4@3000000");
}

/* Line N is a write to sector N of device N modulo `devices`. */
static int load_numbered(unsigned lines, unsigned devices, struct trace *trace)
{
    char *bytes = NULL;
    size_t count = 0;
    FILE *out = open_memstream(&bytes, &count);

    for (unsigned i = 0; i < lines; i++)
        (void)fprintf(out, "%u,%u,512,w,%u\n", i % devices, i, i);
    assert_int_equal(fclose(out), 0);
    return load_bytes(bytes, count, trace);
}

static void a_long_trace_can_be_played_again(void **state)
{
    const unsigned lines = 2 * TRACE_CURSOR_REQUESTS + 7;
    struct trace_request request;
    struct trace trace;
    (void)state;

    assert_int_equal(load_numbered(lines, TRACE_MAX_DEVICES + 1, &trace), -E2BIG);
    assert_int_equal(load_numbered(lines, 1, &trace), 0);
    for (int pass = 0; pass < 2; pass++) {
        struct trace_cursor cursor = {.trace = &trace};
        for (unsigned i = 0; i < lines; i++) {
            assert_int_equal(trace_next(&cursor, &request), 1);
            assert_int_equal(request.offset, i * SECTOR_BYTES);
        }
        assert_int_equal(trace_next(&cursor, &request), 0);
    }
    trace_free(&trace);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(tables_are_read_in_their_own_units),
        cmocka_unit_test(blkparse_gives_its_queue_events),
        cmocka_unit_test(both_versions_of_iolog_are_read),
        cmocka_unit_test(whole_iologs_are_played_together_or_in_turn),
        cmocka_unit_test(mingled_iologs_are_sorted_and_lose_only_torn_lines),
        cmocka_unit_test(a_long_iolog_is_followed_by_the_next_run),
        cmocka_unit_test(nbdkit_gives_its_calls),
        cmocka_unit_test(nbdkit_may_start_again_and_leave_out_times),
        cmocka_unit_test(the_way_of_saving_changes_nothing),
        cmocka_unit_test(a_malformed_line_is_named_with_its_cause),
        cmocka_unit_test(skipped_lines_are_reported),
        cmocka_unit_test(a_format_can_be_imposed),
        cmocka_unit_test(devices_lie_end_to_end_unless_one_is_chosen),
        cmocka_unit_test(time_never_runs_backwards),
        cmocka_unit_test(a_long_trace_can_be_played_again),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
