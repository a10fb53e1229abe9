#include "base/env.h"

#include <stdarg.h>
#include <stdio.h>

void env_log(struct env *env, enum dcd_log_level level, const char *format, ...)
{
    char message[DCD_ERROR_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    env->log(env, level, message);
}
