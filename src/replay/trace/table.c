/* The two formats that are tables, MSR Cambridge and SPC. A header may reorder the columns. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "base/error.h"
#include "replay/trace/format.h"

#define MSR_TICK 100 /* nanoseconds */
#define MSR_COLUMNS 7
#define HOST_BYTES 256

enum column {
    COLUMN_TIME,
    COLUMN_DEVICE,
    COLUMN_TYPE,
    COLUMN_OFFSET,
    COLUMN_SIZE,
    COLUMN_HOST,
    COLUMN_COUNT
};

struct layout {
    const char *names[COLUMN_COUNT]; /* NULL for a column that the format lacks */
    size_t places[COLUMN_COUNT];
};

static const struct layout msr_layout = {
    {"Timestamp", "DiskNumber", "Type", "Offset", "Size", "Hostname"}, {0, 2, 3, 4, 5, 1}};
static const struct layout spc_layout = {{"Timestamp", "ASU", "Opcode", "LBA", "Size", NULL},
                                         {4, 0, 3, 1, 2, 0}};

struct table {
    struct layout layout;
    char separator;
    size_t header_width; /* or 0 */
    size_t first_width;  /* of the first good row, or 0 */
    struct fields row;
};

/* Takes "disk_number" and "Disk Number" for "DiskNumber". */
static bool is_heading(struct field cell, const char *name)
{
    for (size_t i = 0; i < cell.length; i++) {
        unsigned char next = (unsigned char)cell.text[i];
        if (isalnum(next) && tolower(next) != tolower((unsigned char)*name++))
            return false;
    }
    return !*name;
}

/* Changes `layout` only if the row names every column. */
static bool read_header(const struct fields *row, struct layout *layout)
{
    struct layout found = *layout;
    for (size_t column = 0; column < COLUMN_COUNT && found.names[column]; column++) {
        size_t place = 0;
        while (place < row->count && !is_heading(row->at[place], found.names[column]))
            place++;
        if (place == row->count)
            return false;
        found.places[column] = place;
    }
    *layout = found;
    return true;
}

static bool is_read(struct field type)
{
    return field_is(type, "r") || field_is(type, "read");
}

static bool is_write(struct field type)
{
    return field_is(type, "w") || field_is(type, "write");
}

static bool resembles_row(const char *line)
{
    struct fields words;
    size_t numbers = 0;
    bool has_type = false;

    fields_split_words(line, &words);
    for (size_t i = 0; i < words.count; i++) {
        numbers += field_is_number(words.at[i]);
        has_type |= is_read(words.at[i]) || is_write(words.at[i]);
    }
    return numbers >= 2 && 2 * numbers + (has_type ? 3 : 0) > words.count;
}

static bool msr_resembles(const char *line)
{
    struct layout layout = msr_layout;
    struct fields row;
    char separator = ' ';

    fields_split_row(line, &separator, &row);
    if (read_header(&row, &layout))
        return true;
    /* Where SPC has its LBA, MSR has a name; if that is a number too, the type tells. */
    struct field host = field_at(&row, layout.places[COLUMN_HOST]);
    bool named = !host.length || !isdigit((unsigned char)host.text[0]);
    bool spelled_out = field_at(&row, layout.places[COLUMN_TYPE]).length > 1;
    bool wide = row.count >= MSR_COLUMNS - 1;
    return resembles_row(line) &&
           (named ? wide || spelled_out : row.count >= MSR_COLUMNS && spelled_out);
}

static bool spc_resembles(const char *line)
{
    struct layout layout = spc_layout;
    struct fields row;
    char separator = ' ';

    fields_split_row(line, &separator, &row);
    return read_header(&row, &layout) || resembles_row(line);
}

/* Gives false for a header, which joined files may repeat. */
static bool split(struct table *table, const struct layout *usual, const char *line)
{
    struct fields *row = &table->row;
    if (!table->separator) {
        table->layout = *usual;
        table->separator = ' ';
    }
    fields_split_row(line, &table->separator, row);
    if (!read_header(row, &table->layout))
        return true;
    table->header_width = row->count;
    table->first_width = 0;
    return false;
}

static struct field cell(const struct table *table, enum column column)
{
    return field_at(&table->row, table->layout.places[column]);
}

static int read_request(const struct table *table, uint64_t offset_unit, uint64_t *device,
                        struct trace_request *request, struct dcd_error *error)
{
    const char *const *names = table->layout.names;
    struct field type = cell(table, COLUMN_TYPE);

    if (field_whole(cell(table, COLUMN_DEVICE), names[COLUMN_DEVICE], device, error) ||
        field_scaled(cell(table, COLUMN_OFFSET), names[COLUMN_OFFSET], offset_unit,
                     &request->offset, error) ||
        field_whole(cell(table, COLUMN_SIZE), names[COLUMN_SIZE], &request->bytes, error))
        return -EINVAL;
    if (!is_read(type) && !is_write(type))
        return field_refuse(type, names[COLUMN_TYPE], "is neither a read nor a write", error);
    request->kind = is_read(type) ? TRACE_READ : TRACE_WRITE;
    return 0;
}

/* A row that was cut short, or whose numbers hold the separator, would still parse. */
static int check_msr_width(struct table *table, struct dcd_error *error)
{
    size_t width = table->row.count;
    size_t most = table->header_width ? table->header_width : MSR_COLUMNS;

    while (width > most && !table->row.at[width - 1].length)
        width--;
    if (width > most || width < table->first_width)
        return FAIL(error, -EINVAL, "there are %zu columns, not %zu", width,
                    width > most ? most : table->first_width);
    if (!table->first_width)
        table->first_width = width;
    return 0;
}

static int msr_parse(struct trace_parser *parser, const char *line, struct trace_event *event,
                     struct dcd_error *error)
{
    struct table *table = parser->state;
    uint64_t disk = 0;
    char host[HOST_BYTES];

    if (!split(table, &msr_layout, line))
        return LINE_OTHER;
    if (field_scaled(cell(table, COLUMN_TIME), "Timestamp", MSR_TICK, &event->request.time,
                     error) ||
        read_request(table, 1, &disk, &event->request, error) || check_msr_width(table, error))
        return -EINVAL;

    field_show(cell(table, COLUMN_HOST), host, sizeof host);
    for (char *letter = host; *letter; letter++)
        *letter = (char)tolower((unsigned char)*letter);
    (void)snprintf(event->device, sizeof event->device, "%s_%" PRIu64, host, disk);
    return LINE_REQUEST;
}

static int spc_parse(struct trace_parser *parser, const char *line, struct trace_event *event,
                     struct dcd_error *error)
{
    struct table *table = parser->state;
    uint64_t unit = 0;

    if (!split(table, &spc_layout, line))
        return LINE_OTHER;
    if (read_request(table, SECTOR_BYTES, &unit, &event->request, error) ||
        field_seconds(cell(table, COLUMN_TIME), "Timestamp", &event->request.time, error))
        return -EINVAL;
    (void)snprintf(event->device, sizeof event->device, "%" PRIu64, unit);
    return LINE_REQUEST;
}

const struct trace_format msr_format = {"msr", sizeof(struct table), msr_resembles, msr_parse};
const struct trace_format spc_format = {"spc", sizeof(struct table), spc_resembles, spc_parse};
