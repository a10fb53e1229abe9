/*
 * libdcd: a disk whose small writes are gathered in a log on a cache device.
 *
 * Functions that return int give 0 or a negative errno. Those that take a struct dcd_error also
 * put the cause and the remedy there; it may be NULL.
 */
#ifndef DCD_H
#define DCD_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define DCD_PUBLIC __attribute__((visibility("default")))

#define DCD_ERROR_BYTES 1024
#define DCD_MAX_REQUEST_BYTES (UINT64_C(64) << 20)

struct dcd;
struct dcd_options;

struct dcd_error {
    char message[DCD_ERROR_BYTES];
};

enum dcd_log_level {
    DCD_LOG_ERROR,
    DCD_LOG_WARNING,
    DCD_LOG_INFO
};

/*
 * Called from any thread. It must not call libdcd. Repeats are counted, and no request waits for
 * it. dcd_close waits 3 s for a call that is stuck, and then leaves it running and makes no more.
 */
typedef void dcd_log_fn(void *context, enum dcd_log_level level, const char *message);
/* Reports on a long job, in bytes. A non-zero return stops the job safely, with -EINTR. */
typedef int dcd_progress_fn(void *context, uint64_t done, uint64_t total);
/* Names a range of the data disk that is in trouble. With `bytes` 0, no range can be named. */
typedef void dcd_damage_fn(void *context, uint64_t offset, uint64_t bytes, const char *cause);

DCD_PUBLIC const char *dcd_version(void);

/* Options, set by name as on the command line. */
DCD_PUBLIC struct dcd_options *dcd_options_new(void);
DCD_PUBLIC void dcd_options_free(struct dcd_options *options);
DCD_PUBLIC int dcd_options_set(struct dcd_options *options, const char *name, const char *value,
                               struct dcd_error *error);
/* The value, as dcd_options_set would take it, or "". These two give -ERANGE if it does not fit. */
DCD_PUBLIC int dcd_options_get(const struct dcd_options *options, const char *name, char *value,
                               size_t bytes, struct dcd_error *error);
/* Every option with its default and its meaning, for people, in 80 columns. */
DCD_PUBLIC int dcd_options_help(char *text, size_t bytes);
/* Without a log function, messages go to standard error. The other two are optional. */
DCD_PUBLIC void dcd_options_on_log(struct dcd_options *options, dcd_log_fn *log, void *context);
DCD_PUBLIC void dcd_options_on_progress(struct dcd_options *options, dcd_progress_fn *progress,
                                        void *context);
DCD_PUBLIC void dcd_options_on_damage(struct dcd_options *options, dcd_damage_fn *damage,
                                      void *context);

/* Work on a cache that is not being served. */
#define DCD_FORCE 0x1U         /* format: overwrite a foreign signature */
#define DCD_DISCARD_DIRTY 0x2U /* format: give up dirty data */
#define DCD_ACCEPT_LOSS 0x4U   /* check: give up what is damaged and keep the rest */
#define DCD_ACCEPT_DISK 0x8U   /* check: pair the cache with a data disk that it refused */

DCD_PUBLIC int dcd_format(const struct dcd_options *options, unsigned flags,
                          struct dcd_error *error);
/* Reads all that the cache holds. Gives -EUCLEAN if there is damage. */
DCD_PUBLIC int dcd_check(const struct dcd_options *options, unsigned flags,
                         struct dcd_error *error);
/* Describes the cache as JSON, which the caller frees with free(). */
DCD_PUBLIC int dcd_info(const struct dcd_options *options, char **json, struct dcd_error *error);

/*
 * Locks, checks and recovers the devices. It leaves no thread running, so a fork may follow. With
 * read-only=true no device is ever written, and whatever would change one gives -EROFS.
 */
DCD_PUBLIC int dcd_open(const struct dcd_options *options, struct dcd **disk,
                        struct dcd_error *error);
/* Starts the background work. Requests may come, from any number of threads, once it returns. */
DCD_PUBLIC int dcd_start(struct dcd *disk, struct dcd_error *error);
/* Flushes, does as `on-exit` says, and frees `disk` even on failure. No request may be running. */
DCD_PUBLIC int dcd_close(struct dcd *disk, struct dcd_error *error);
/* The same with no drain, whatever `on-exit` says: for when another server is about to start. */
DCD_PUBLIC int dcd_hand_over(struct dcd *disk, struct dcd_error *error);

/*
 * For a program that serves a file system mounted on its own machine, where freeing memory can wait
 * for dcd while dcd waits for memory. Both act on the whole process and need privileges. Call the
 * first before any thread is made, and the second after the last fork.
 */
DCD_PUBLIC int dcd_mark_io_flusher(struct dcd_error *error);
DCD_PUBLIC int dcd_lock_memory(struct dcd_error *error);

/*
 * For a server: a program whose whole job is to serve one disk. Its main thread calls these three
 * in place of dcd_open, dcd_start and dcd_close. They act on the whole process. They tell a service
 * manager ($NOTIFY_SOCKET) how things stand, and they do without the progress and damage functions:
 * formatting and the drain at exit are shown on standard error, and damage goes to the log.
 * With `handover`, they also do a server's duties to the supervisor of dcdctl.
 */

/* After -ENOTRECOVERABLE, exit with this status. The supervisor then tries no other server. */
#define DCD_EXIT_UNRECOVERABLE 3

/*
 * The supervisor wants the server to stop. This is called in a signal handler. Drop the clients,
 * answer none of their requests with an error, and have the main thread call dcd_server_close.
 */
typedef void dcd_stop_fn(void *context);

/* Call it before any thread is made. From then on SIGXFSZ is ignored. */
DCD_PUBLIC int dcd_server_open(const struct dcd_options *options, struct dcd **disk,
                               struct dcd_error *error);
/*
 * Call it after the last fork, once clients can connect. With `handover`, SIGUSR1 and SIGUSR2 lead
 * to `stop`; SIGTERM, SIGINT, SIGQUIT and SIGHUP kill; and `heap_bytes` are made ready for the
 * caller's later calls of malloc, since dirty pages of this very disk may fill the memory.
 */
DCD_PUBLIC int dcd_server_start(struct dcd *disk, dcd_stop_fn *stop, void *context,
                                size_t heap_bytes, struct dcd_error *error);
/*
 * Hands over if the supervisor asked for that. SIGINT cuts a long drain short. The cause of a
 * failure goes to the log, for which it waits no longer than dcd_close does.
 */
DCD_PUBLIC int dcd_server_close(struct dcd *disk);

DCD_PUBLIC uint64_t dcd_size(const struct dcd *disk);
/* The data disk's sector size. Requests need not keep to it, but are quicker if they do. */
DCD_PUBLIC uint32_t dcd_sector_size(const struct dcd *disk);

#define DCD_FUA 0x1U       /* durable before the call returns */
#define DCD_MAY_TRIM 0x2U  /* zero: the range may become a hole */
#define DCD_FAST_ZERO 0x4U /* zero: give -ENOTSUP rather than take as long as a write */

/*
 * Nothing else may change a buffer until the call returns, or checksums would not match what is
 * stored. A server must copy memory that its clients can still write to.
 */
DCD_PUBLIC int dcd_read(struct dcd *disk, void *buffer, size_t bytes, uint64_t offset);
DCD_PUBLIC int dcd_write(struct dcd *disk, const void *buffer, size_t bytes, uint64_t offset,
                         unsigned flags);
DCD_PUBLIC int dcd_zero(struct dcd *disk, uint64_t bytes, uint64_t offset, unsigned flags);
/* A hint. The range's contents are undefined until it is written again. */
DCD_PUBLIC int dcd_trim(struct dcd *disk, uint64_t bytes, uint64_t offset, unsigned flags);
/* Covers every write that has returned, on any thread. */
DCD_PUBLIC int dcd_flush(struct dcd *disk);
/* A hint to bring the range into the read cache. */
DCD_PUBLIC int dcd_prefetch(struct dcd *disk, uint64_t bytes, uint64_t offset);

#define DCD_EXTENT_HOLE 0x1U
#define DCD_EXTENT_ZERO 0x2U

/* Describes the first `*length` bytes of the range, at least one, with DCD_EXTENT_ flags. */
DCD_PUBLIC int dcd_extent(struct dcd *disk, uint64_t bytes, uint64_t offset, uint64_t *length,
                          unsigned *kind);

/*
 * A queue carries many requests at once on one thread, for a server that has an io_uring. A task
 * runs on a stack of its own and makes the calls above, from dcd_read to dcd_extent, on the queue's
 * disk. Where one would wait, the thread goes on with other tasks, and the devices' I/O goes into
 * the server's ring. The server repeats three steps: dcd_queue_run; io_uring_submit_and_wait; and
 * for each completion, dcd_queue_complete or dcd_queue_add. One thread makes all the calls on a
 * queue.
 */
struct io_uring;
struct dcd_queue;

typedef void dcd_task_fn(void *argument);

/* Set in the user_data of the queue's own entries in the ring, and in no other's. */
#define DCD_QUEUE_TAG (UINT64_C(1) << 63)

#define DCD_MAX_QUEUE_DEPTH 4096U

/*
 * Call it after dcd_start. It takes all that `depth` tasks need: 64 KiB each, and a few threads for
 * calls that only block. The ring may have any size, and no IORING_SETUP_IOPOLL.
 */
DCD_PUBLIC int dcd_queue_open(struct dcd *disk, struct io_uring *ring, unsigned depth,
                              struct dcd_queue **queue, struct dcd_error *error);
/* The task starts in dcd_queue_run. Gives -EBUSY if `depth` tasks have not ended. */
DCD_PUBLIC int dcd_queue_add(struct dcd_queue *queue, dcd_task_fn *task, void *argument);
/* Takes a completion whose user_data has DCD_QUEUE_TAG. */
DCD_PUBLIC void dcd_queue_complete(struct dcd_queue *queue, uint64_t user_data, int32_t result);
/*
 * Runs the tasks until each has ended or waits. Gives how many have not ended. That may count one
 * of the queue's own, which begins a commit ahead of a likely flush.
 */
DCD_PUBLIC unsigned dcd_queue_run(struct dcd_queue *queue);
/*
 * Call it once dcd_queue_run has given 0, and before the disk is closed. Takes NULL. Completions
 * with DCD_QUEUE_TAG may still come, and mean nothing.
 */
DCD_PUBLIC void dcd_queue_close(struct dcd_queue *queue);

/* Changes an option of a running disk. */
DCD_PUBLIC int dcd_set(struct dcd *disk, const char *name, const char *value,
                       struct dcd_error *error);
/* Moves to the data disk all that is dirty now. Requests may go on meanwhile. */
DCD_PUBLIC int dcd_drain(struct dcd *disk, struct dcd_error *error);

/*
 * The next three let requests go on, and give -EBUSY while another of them runs. They take the
 * progress and damage functions of dcd_open.
 */

/*
 * Puts in the cache or the mirror that `newcomer` names, or takes it out if that is "none". It may
 * have the other cache- or mirror- options and segment-size. The device is formatted, with
 * DCD_FORCE and DCD_DISCARD_DIRTY as for dcd_format. After -EINTR it can be called again.
 */
DCD_PUBLIC int dcd_replace(struct dcd *disk, const struct dcd_options *newcomer, unsigned flags,
                           struct dcd_error *error);
/* Takes up the data disk's present size, which dcd_size then gives. */
DCD_PUBLIC int dcd_grow(struct dcd *disk, struct dcd_error *error);
/* Reads all that the log holds, and mends what it can. Gives -EUCLEAN if damage remains. */
DCD_PUBLIC int dcd_scrub(struct dcd *disk, struct dcd_error *error);

/* Health and counters as JSON, which the caller frees with free(). */
DCD_PUBLIC int dcd_status(struct dcd *disk, char **json);

#ifdef __cplusplus
}
#endif

#endif
