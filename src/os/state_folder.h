/* Small text files in a folder that outlasts a reboot. The folder is made when first written to. */
#ifndef DCD_OS_STATE_FOLDER_H
#define DCD_OS_STATE_FOLDER_H

#include <stddef.h>

/* Gives -ENODATA if there is no such file, or the folder is closed to this user. */
int state_folder_get(const char *folder, const char *name, char *text, size_t bytes);
/* Both are atomic, and durable on success. Removing what is not there touches nothing. */
int state_folder_set(const char *folder, const char *name, const char *text);
int state_folder_remove(const char *folder, const char *name);

#endif
