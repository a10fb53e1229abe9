/* The notebook's state, for its test. */
#ifndef DCD_HOST_NOTEBOOK_H
#define DCD_HOST_NOTEBOOK_H

#include "host/host.h"
#include "host/local/local.h"

#define NOTEBOOK_MAX_FOLDERS 2

struct host_notebook {
    struct notebook notebook;
    struct env *env;
    const struct image_file *image;
    bool writable;
    char folders[NOTEBOOK_MAX_FOLDERS][OPTION_VALUE_BYTES]; /* all are read, the first written */
    unsigned folder_count;
};

void host_notebook_init(struct host_notebook *book, struct env *env, const struct image_file *image,
                        bool writable);

#endif
