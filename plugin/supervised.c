#include "supervised.h"

#include <errno.h>
#include <nbdkit-plugin.h>
#include <stdatomic.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "attach/terms.h"
#include "base/units.h"

static atomic_bool hands_over;

/* nbdkit_shutdown is what nbdkit's own handlers call. */
static void on_order(int number)
{
    hands_over = number == SIGNAL_HAND_OVER;
    nbdkit_shutdown();
}

/*
 * After any of its usual signals nbdkit fails each request, and the kernel passes that on to the
 * file system. A server that just dies of them is replaced, and nobody sees an error.
 */
void supervised_take_signals(void)
{
    static const int usual[] = {SIGTERM, SIGINT, SIGQUIT, SIGHUP};
    const struct sigaction order = {.sa_handler = on_order, .sa_flags = SA_RESTART};

    /* nbdkit 1.32 asks for SIGTERM at its parent's death, even without --exit-with-parent. */
    (void)prctl(PR_SET_PDEATHSIG, 0);
    for (size_t i = 0; i < COUNT_OF(usual); i++)
        (void)signal(usual[i], SIG_DFL);
    sigaction(SIGNAL_STOP, &order, NULL);
    sigaction(SIGNAL_HAND_OVER, &order, NULL);
}

bool supervised_hands_over(void)
{
    return hands_over;
}

void supervised_refuse(int result)
{
    if (result == -ENOTRECOVERABLE)
        _exit(EXIT_CANNOT_GO_ON);
}
