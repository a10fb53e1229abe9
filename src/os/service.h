/* Notices to a service manager that has set $NOTIFY_SOCKET. Without one they do nothing. */
#ifndef DCD_OS_SERVICE_H
#define DCD_OS_SERVICE_H

void service_ready(void);
/* This process is the main one from now on. */
void service_taken_over(void);
void service_stopping(void);
/* Shows how a long job is going, and asks for more time to finish it. */
void service_still_busy(const char *job, const char *figures);

#endif
