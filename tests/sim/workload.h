/* Random requests from several clients, as a scenario describes them. */
#ifndef DCD_TESTS_SIM_WORKLOAD_H
#define DCD_TESTS_SIM_WORKLOAD_H

#include "machine.h"

/* Returns once all the requests are answered. */
void workload_run(struct machine *machine, unsigned requests);

#endif
