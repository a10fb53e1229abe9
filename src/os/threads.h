/* What the host's own threads need beyond POSIX. */
#ifndef DCD_OS_THREADS_H
#define DCD_OS_THREADS_H

#include <pthread.h>
#include <stdint.h>

#include "base/units.h"

/* As deep as dcd goes into a stack, other than for a prefetch. */
#define RESIDENT_STACK_BYTES (64 * KIB)

/*
 * Starts a thread that takes no signal: those belong to the program that uses the library. As much
 * of its stack as dcd needs is resident on return.
 */
int quiet_thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *arg);

/* A condition whose deadlines are times of clock_now, or NEVER. */
void monotonic_condition_init(pthread_cond_t *condition);
void monotonic_wait(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline);

#endif
