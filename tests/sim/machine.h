/*
 * A simulated computer: the real engine on its drives, and the history that judges it. A machine
 * lives from power-on to a cut. While it lives, copies of it are cut and recovered, so one run
 * tries a cut at each of its I/Os, and the copies' recoveries are cut in their turn.
 */
#ifndef DCD_TESTS_SIM_MACHINE_H
#define DCD_TESTS_SIM_MACHINE_H

#include "drive.h"
#include "engine/engine.h"
#include "history.h"
#include "scenario.h"

#define LONGEST_PAUSE (2 * MILLISECOND)
#define MOST_NOTES 64

struct machine;
typedef void script_fn(struct machine *machine);

/* Shared by a machine and all its copies. */
struct tally {
    uint64_t cuts, kills; /* each recovered and judged */
    uint64_t cuts_in_recovery, cuts_in_drain, repeated_cuts;
    uint64_t requests, faults;
    uint64_t deaths, deaths_in_takeover, hand_overs, resent, refusals;
    uint64_t cuts_after_death;
    uint64_t lost_copies, returned_copies, cuts_in_replace, stale_refusals;
    unsigned skip_percent; /* of the cuts at I/O, to save time */
    bool failed;
};

struct call;
struct client;
typedef int send_fn(struct client *client, const struct call *call);

/* A request on its way. */
struct call {
    struct machine *machine;
    const char *name;
    uint64_t offset, bytes;
    uint64_t first, end; /* the sectors that it touches */
    uint64_t tick, time;
    /* What it takes to send it again. */
    send_fn *send;
    const void *data;
    unsigned flags;
    struct change *change;
};

/* One thread of requests. */
struct client {
    struct machine *machine;
    struct random random;
    uint8_t *buffer; /* as large as the disk */
    unsigned requests_left;
    struct call unanswered; /* if it has a `send` */
};

/* What a supervisor keeps from one server to the next, and what the judge must know of them. */
struct succession {
    uint8_t *memory;
    uint64_t bytes, buffer_blocks, boot;
    struct handover handover; /* the latest server's view of that memory */
    unsigned restarts;
    bool goes_on;    /* the next life is a successor's, and not a new boot */
    bool may_refuse; /* a device has failed, or the test has done harm */
    bool taking_over, refused, handed_over;
    uint64_t last_moment;
};

/* Like a disk, it outlasts a cut. */
struct machine_notebook {
    struct notebook notebook;
    struct machine *machine;
    struct notes {
        struct {
            uint8_t id[NOTE_ID_BYTES];
            struct note note;
        } items[MOST_NOTES];
        unsigned count;
    } notes;
    int fault; /* of writes: 0, or a negative errno */
};

/* The drives that can hold a log. The first two do at first, if the scenario has a mirror. */
enum {
    CACHE_DRIVE,
    MIRROR_DRIVE,
    SPARE_DRIVE,
    LOG_DRIVES = SPARE_DRIVE + 2,
    NO_DRIVE = LOG_DRIVES
};

/* Which of them the options name. */
struct arrangement {
    unsigned cache, mirror;
};

/* What the judge knows of the copies of the log. A copy of the machine inherits it. */
struct copies {
    struct arrangement named;
    struct arrangement other; /* during a replace, the other of the two; after it, the old one */
    bool is_changing, other_is_stale;
    bool is_protected;   /* both copies are whole, so that either may be lost */
    unsigned lost;       /* a bit for each drive that is gone */
    unsigned ever_lost;  /* since both were last whole */
    bool may_be_refused; /* the next start has been left no current copy, perhaps */
    bool may_rewind;     /* it may have only a mirror that lagged, */
    uint64_t mirror_has; /* which had all that was durable before this time */
};

struct machine {
    struct scenario scenario;
    struct settings settings; /* for the next start, or in force */
    struct tally *tally;
    struct random random;

    struct scheduler *scheduler;
    struct medium media[1 + LOG_DRIVES]; /* the data disk, and those of the drives that have one */
    struct drive data, cache, others[LOG_DRIVES - 1];
    struct copies copies;
    struct machine_notebook notebook;
    uint64_t hardware_id; /* of the data disk */
    unsigned open_flags;
    struct engine *engine;
    struct succession succession; /* if it is `supervised` */

    struct observer observer;           /* of drains */
    struct dcd_error error;             /* of the last engine call that explains itself */
    char messages[4 * DCD_ERROR_BYTES]; /* the first ones of this life */
    struct client clients[MAX_CLIENTS];

    struct history history;
    const struct history *judge; /* a copy answers to its original's until it has been read */
    struct arena contents;       /* of the sectors written */
    const struct sector **found;
    struct sector *image;
    bool *claimed; /* sectors that are being written in part */
    uint64_t stamp;

    unsigned cut_percent;   /* of the moments at risk, at how many a copy is cut */
    uint64_t fuse;          /* at this many more, the machine itself is cut; or 0 */
    unsigned death_percent; /* of the locks and I/Os, at how many the server of a copy dies */
    uint64_t doom;          /* at this many more, its own server dies; or 0 */
    struct machine *copy;
    unsigned depth;
    unsigned lives;

    bool may_fail;   /* faults are about, so requests may fail and time is not judged */
    bool through;    /* it has been in writethrough since the cache was last empty */
    bool recovering; /* it has not been read since it was powered on */
    bool drained;    /* the last life ended in a drain */
    bool killed;     /* it is a copy whose disks kept their write caches */
    unsigned draining;
    uint64_t allocations; /* the calls that are accounted for */
    bool may_allocate;    /* a replace or a scrub is running */
    uint64_t longest_request;
    bool verbose;
};

/* Gives it a used data disk and a formatted cache. */
struct machine *machine_create(const struct scenario *scenario, struct tally *tally);
void machine_destroy(struct machine *machine);

/* Powers on and runs the script. A life that ends with the engine open ends as by `kill -9`. */
void machine_run(struct machine *machine, script_fn *script);
/* Between lives: each disk on its own loses part of its write cache. */
void machine_lose_power(struct machine *machine);
/* A switched-off copy of this moment. It lasts until the machine goes on, or is copied again. */
struct machine *machine_copy(struct machine *machine);

/* The rest is for scripts. */

_Noreturn void machine_fail(struct machine *machine, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
void machine_trace(const struct machine *machine, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

#define EXPECT(machine, condition)                                                                 \
    ((condition) ? (void)0 : machine_fail(machine, "%s:%d: %s", __FILE__, __LINE__, #condition))

/* NULL for NO_DRIVE. */
struct drive *machine_drive(struct machine *machine, unsigned number);
struct engine_setup machine_setup(struct machine *machine);
struct engine_status machine_status(struct machine *machine);
/* Whether no write can go around the log in this life. */
bool machine_logs_all(const struct machine *machine);
bool machine_said(const struct machine *machine, const char *words);
uint64_t machine_now(const struct machine *machine);
void machine_sleep(struct machine *machine, uint64_t time);
void machine_audit(struct machine *machine);
struct thread *machine_thread(struct machine *machine, void (*run)(void *), void *argument);
void machine_join(struct machine *machine, struct thread *thread);

/* In service.c. */

/* Opens the engine, runs its check, and closes it. Gives 0 or -EUCLEAN. */
int machine_check(struct machine *machine, unsigned flags, const struct observer *observer);
/* Opens and starts the engine. It may give an error only if `may_fail`. */
int machine_start(struct machine *machine);
/* Reads the whole disk and judges it. From then on it must stay as read. */
int machine_verify(struct machine *machine);
/* The second half of that, for a script that has filled `image` itself. */
void machine_adopt_image(struct machine *machine);
/* Starts and verifies, which must succeed. */
void machine_boot(struct machine *machine);
void machine_reconfigure(struct machine *machine);
/* Closes the engine, and checks that it leaves what `on-exit` promises, and no memory. */
int machine_stop(struct machine *machine);

/* In cuts.c. */

/* Tries a cut or a kill of this moment on a copy. */
void machine_try_cut(struct machine *machine);
void machine_at_risk(void *context);
/* Judges the data disk alone, as a power cut would leave it. */
void machine_judge_data_disk(struct machine *machine, const char *promise);

#endif
