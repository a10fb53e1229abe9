/* The parts of the page that --html writes. */
#ifndef DCD_REPLAY_REPORT_PAGE_H
#define DCD_REPLAY_REPORT_PAGE_H

#include "replay/report/report.h"

#define PAGE_COLOURS 8

/* The style sheet. Series N has the classes sN and cM, M being N modulo PAGE_COLOURS. */
void page_style(FILE *out);
void page_charts(const struct report *report, FILE *out);
/* The classes of a run's series: its policy's or, if only one was tried, its cache size's. */
struct human page_series(const struct report *report, const struct run *run);

#endif
