/* Whether this kernel's ublk driver can keep a device up through its server's death. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/utsname.h>

#include "attach/driver.h"
#include "attach/ublk_control.h"
#include "base/error.h"

/* Recovery had faults before 6.12. The others are reported to crash when a device is added. */
static int check_release(struct dcd_error *error)
{
    struct utsname system = {0};
    (void)uname(&system);
    char *rest = system.release;
    unsigned long parts[3] = {0};
    for (size_t i = 0; i < COUNT_OF(parts) && (i == 0 || *rest++ == '.'); i++)
        parts[i] = strtoul(rest, &rest, 10);
    bool is_old = parts[0] < 6 || (parts[0] == 6 && parts[1] < 12);
    bool crashes = parts[0] == 6 && ((parts[1] == 17 && strstr(system.version, "Ubuntu")) ||
                                     (parts[1] == 18 && (parts[2] == 4 || parts[2] == 5)));
    if (is_old || crashes)
        return FAIL(error, -ENOTSUP,
                    "the ublk driver of Linux %s cannot be relied on to keep a device up; boot %s",
                    system.release, is_old ? "Linux 6.12 or later" : "a later one");
    return 0;
}

int ublk_check(struct dcd_error *error)
{
    struct ublk_control control;
    uint64_t features = 0;
    if (ublk_control_open(&control, NULL) == 0)
        ublk_control_close(&control);
    else
        driver_load("ublk_drv");
    int result = ublk_control_open(&control, error);
    if (result)
        return result;
    result = check_release(error);
    if (!result &&
        (ublk_get_features(&control, &features) || (features & UBLK_RECOVERY) != UBLK_RECOVERY))
        result = FAIL(error, -ENOTSUP,
                      "this kernel's ublk driver cannot recover a device; boot another kernel");
    ublk_control_close(&control);
    return result;
}
