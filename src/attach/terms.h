/* What a supervisor and a server agree on. They may be of different releases, so this is fixed. */
#ifndef DCD_ATTACH_TERMS_H
#define DCD_ATTACH_TERMS_H

#include <signal.h>

/* The server's socket, in the folder of its `handover`. */
#define SERVER_SOCKET "nbd"

/* On either, the server first ends its clients' connections, and answers nothing with an error. */
#define SIGNAL_STOP SIGUSR1
#define SIGNAL_HAND_OVER SIGUSR2

/* The server's exit status if answered writes may be lost, so that trying again is no use. */
#define EXIT_CANNOT_GO_ON 3

#endif
