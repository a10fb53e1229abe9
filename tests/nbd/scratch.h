/* A fresh working folder for each test, and shell commands and files in it. */
#ifndef DCD_TESTS_SCRATCH_H
#define DCD_TESTS_SCRATCH_H

#include <setjmp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#include <cmocka.h>

#include "base/units.h"

#define OUTPUT_BYTES 32768
#define COMMAND_BYTES 4096

/*
 * Between these the current folder is a new one. Commands find dcdctl on $PATH, and start a server
 * with `$NBDKIT -U SOCKET "$PLUGIN"`. The teardown kills what spawn() started, unmounts, detaches
 * loop devices and removes the folder. A test that hangs is ended after some minutes.
 */
int scratch_setup(void **state);
int scratch_teardown(void **state);
#define scratch_test(test) cmocka_unit_test_setup_teardown(test, scratch_setup, scratch_teardown)

/* Says why, and skips the test. */
void skip_because(const char *reason);
void need_program(const char *name);
bool is_sanitized(void);

struct outcome {
    int status; /* as the shell's $? */
    char out[OUTPUT_BYTES], err[OUTPUT_BYTES];
};

/* Runs a shell command. The outcome lasts until the next one. */
const struct outcome *run(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* The same for a command that must succeed. Gives its output, without the last newline. */
const char *must(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Starts a program in the background, with all its output in the file `log`. */
pid_t spawn(const char *log, const char *format, ...) __attribute__((format(printf, 2, 3)));
bool is_running(pid_t pid);
/* For signals that the process handles. */
void send_signal(pid_t pid, int signal);
/* Sends the signal, unless it is 0, waits for the end, and gives the status as $?. */
int end_process(pid_t pid, int signal);

/* Attaches a file and gives the device's path; skips the test if that is not allowed. */
const char *loop_attach(const char *losetup_arguments);

#define assert_contains(text, part) assert_contains_at(text, part, __FILE__, __LINE__)
void assert_contains_at(const char *text, const char *part, const char *file, int line);

/* Polls, so that a loaded machine only makes the test slower. */
#define EVENTUALLY(condition)                                                                      \
    for (int polls = 0; !(condition); polls++)                                                     \
    pause_or_fail(polls, #condition)
void pause_or_fail(int polls, const char *condition);

void file_create(const char *path, uint64_t bytes);
void file_read(const char *path, void *buffer, uint64_t bytes, uint64_t offset);
void file_write(const char *path, const void *buffer, uint64_t bytes, uint64_t offset);
/* The file's start as text, until the next call. */
const char *file_text(const char *path);
/* A checksum of all its bytes, which also tells a missing file from an empty one. */
uint64_t file_digest(const char *path);

/* Bytes that follow from the seed, and repeat nowhere. */
void fill_pattern(void *buffer, uint64_t bytes, uint64_t seed);

#endif
