/* What a disk holds. A page takes memory only once something other than zeros is written to it. */
#include "modeldisk.h"

static int write_within_page(struct xarray *pages, u64 at, const char *from, unsigned bytes)
{
    char *page = xa_load(pages, at >> PAGE_SHIFT);

    if (!page) {
        if (!memchr_inv(from, 0, bytes))
            return 0;
        page = (char *)__get_free_page(GFP_ATOMIC | (bytes < PAGE_SIZE ? __GFP_ZERO : 0));
        if (!page || xa_is_err(xa_store(pages, at >> PAGE_SHIFT, page, GFP_ATOMIC)))
            return -ENOMEM;
    }
    memcpy(page + offset_in_page(at), from, bytes);
    return 0;
}

static void read_within_page(struct xarray *pages, u64 at, char *to, unsigned bytes)
{
    const char *page = xa_load(pages, at >> PAGE_SHIFT);

    if (page)
        memcpy(to, page + offset_in_page(at), bytes);
    else
        memset(to, 0, bytes);
}

int contents_transfer(struct xarray *pages, struct request *request)
{
    u64 at = blk_rq_pos(request) << SECTOR_SHIFT;
    bool write = req_op(request) == REQ_OP_WRITE;
    struct req_iterator iterator;
    struct bio_vec piece;

    rq_for_each_segment (piece, request, iterator) {
        char *client = page_address(piece.bv_page) + piece.bv_offset;

        for (unsigned left = piece.bv_len, step; left; left -= step, client += step, at += step) {
            step = min_t(unsigned, left, PAGE_SIZE - offset_in_page(at));
            if (!write)
                read_within_page(pages, at, client, step);
            else if (write_within_page(pages, at, client, step))
                return -ENOMEM;
        }
    }
    return 0;
}
