/* The disk that an argument stands for: a control socket, a block device, or a NAME. */
#ifndef DCD_CLI_TARGET_H
#define DCD_CLI_TARGET_H

#include "attach/attach.h"

/* Rather than being a flag or an OPTION=VALUE. */
bool names_a_disk(const char *argument);

/* For commands that need a disk which `dcdctl attach` or the service has started. */
int target_record(const char *argument, struct record *record, struct dcd_error *error);

struct target {
    struct path socket;
    struct record record; /* its name is "" unless the argument led here */
};

/* An argument that is no device and no known name is taken for a socket's path. */
int target_find(const char *argument, struct target *target, struct dcd_error *error);

#endif
