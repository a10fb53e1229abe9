/* The input is a config file, in any encoding and perhaps compressed. */
#include <assert.h>
#include <string.h>

#include "options/options.h"
#include "options_oracle.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void require_place(void *context, enum dcd_log_level level, const char *message)
{
    (void)context;
    (void)level;
    assert(strncmp(message, "input:", strlen("input:")) == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct text_reader *reader;
    if (text_open_memory("input", data, size, &reader, NULL))
        return 0;
    struct dcd_options options;
    options_init(&options);
    dcd_options_on_log(&options, require_place, NULL);
    struct dcd_error error = {""};
    if (config_read(&options, reader, "/etc/dcd", &error))
        require_place(NULL, DCD_LOG_ERROR, error.message);
    else
        require_round_trip(&options);
    text_close(reader);
    return 0;
}
