/* Where --html puts its page. A slip of the hand must not cost a trace, a disk image or a disk. */
#ifndef DCD_CLI_REPLAY_PAGE_FILE_H
#define DCD_CLI_REPLAY_PAGE_FILE_H

#include "cli/replay/report.h"

/* Before the long work: can the page be written, and over nothing but another page? */
int page_file_check(const char *path, struct dcd_error *error);
int page_file_write(const char *path, const struct report *report, struct dcd_error *error);

#endif
