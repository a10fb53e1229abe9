/* A connection to the server, taken through the handshake so that the kernel can have it. */
#include "host/nbd/nbd.h"

#include <errno.h>
#include <libnbd.h>
#include <linux/nbd.h>
#include <unistd.h>

#include "base/error.h"
#include "base/units.h"
#include "host/nbd/link.h"

/* Linux 6.12 is the first to know it. Earlier ones pass over it. */
#define FLAG_SEND_WRITE_ZEROES (1 << 6)

static uint64_t flags_of(struct nbd_handle *nbd)
{
    int flags = NBD_FLAG_HAS_FLAGS;
    flags |= nbd_is_read_only(nbd) == 1 ? NBD_FLAG_READ_ONLY : 0;
    flags |= nbd_can_flush(nbd) == 1 ? NBD_FLAG_SEND_FLUSH : 0;
    flags |= nbd_can_fua(nbd) == 1 ? NBD_FLAG_SEND_FUA : 0;
    flags |= nbd_can_trim(nbd) == 1 ? NBD_FLAG_SEND_TRIM : 0;
    flags |= nbd_can_zero(nbd) == 1 ? FLAG_SEND_WRITE_ZEROES : 0;
    return (uint64_t)flags;
}

int nbd_export_open(struct nbd_export *served, int fd, uint64_t timeout, struct dcd_error *error)
{
    struct nbd_handle *nbd = nbd_create();
    struct dcd_error cause = {"too little memory"};
    struct remote_link link = {.nbd = nbd};
    *served = (struct nbd_export){.nbd = nbd, .fd = fd};
    /* The kernel reads only simple replies. */
    if (!nbd || nbd_set_request_structured_replies(nbd, false) < 0) {
        close(fd);
        return FAIL(error, -ENOMEM, "out of memory; free some and try again");
    }
    int result = nbd_aio_connect_socket(nbd, fd) < 0
                     ? FAIL(&cause, -ENOTCONN, "the server closed the connection")
                     : remote_link_finish_handshake(&link, timeout, &cause);
    served->nbd = link.nbd;
    if (result)
        return FAIL(error, result, "the server did not answer: %s", cause.message);
    served->bytes = link.export_bytes;
    /* The plugin states 1 for a disk that ends within a sector. */
    served->sector_bytes = max_u64(link.alignment_bytes, SECTOR_BYTES);
    served->flags = flags_of(nbd);
    return 0;
}

void nbd_export_close(struct nbd_export *served, bool is_given_away)
{
    if (is_given_away)
        nbd_close(served->nbd);
    else
        remote_link_close(&(struct remote_link){.nbd = served->nbd});
}
