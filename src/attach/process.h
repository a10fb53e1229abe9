/* Other processes, held by descriptors, so that a reused pid is never signalled. */
#ifndef DCD_ATTACH_PROCESS_H
#define DCD_ATTACH_PROCESS_H

#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

struct process {
    pid_t pid;
    int fd; /* readable once the process has ended */
};

#define NO_PROCESS ((struct process){0, -1})
#define STATUS_UNKNOWN (-1)

int process_watch(struct process *process, pid_t pid);
/* Gives 0 in the child, 1 in the parent, or a negative errno. No terminal reaches the child. */
int process_fork(struct process *child);
/*
 * Runs work that may wait for the disk, which its supervisor must never do, in a child. That has no
 * descriptor but `kept`, which may be -1, and dies with its parent.
 */
int process_errand(struct process *child, int kept, void (*run)(const void *),
                   const void *argument);

/* These take NO_PROCESS, which has ended. */
bool process_has_ended(const struct process *process);
void process_signal(const struct process *process, int number);
/* Gives the status, as waitpid does, of a child that has ended; otherwise STATUS_UNKNOWN. */
int process_forget(struct process *process);
/* For one that leaves with an errno as its status. If it still runs, it is killed: -ETIMEDOUT. */
int process_errand_result(struct process *errand);
/* Kills it, and waits for a moment at most. */
void process_end(struct process *process);

/* Closes every descriptor above standard error but these. */
void close_all_but(const int *kept, size_t count);

#endif
