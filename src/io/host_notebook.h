/*
 * The notebook of a real machine. A note goes on the data disk's image file if it can, and
 * into a file named after the cache: in $DCD_STATE_DIR if that is set, in /etc/dcd/failed for root,
 * and in $XDG_STATE_HOME/dcd/failed for others.
 */
#ifndef DCD_IO_HOST_NOTEBOOK_H
#define DCD_IO_HOST_NOTEBOOK_H

#include "base/env.h"
#include "base/notebook.h"
#include "io/image_file.h"

#define NOTEBOOK_MAX_FOLDERS 2

struct host_notebook {
    struct notebook notebook;
    struct env *env;
    const struct image_file *image;
    bool writable;
    char folders[NOTEBOOK_MAX_FOLDERS][OPTION_VALUE_BYTES]; /* all are read, the first written */
    unsigned folder_count;
};

/* Touches no file. `env` and `image` outlive the notebook, which needs no freeing. */
void host_notebook_init(struct host_notebook *book, struct env *env, const struct image_file *image,
                        bool writable);

#endif
