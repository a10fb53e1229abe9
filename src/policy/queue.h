/* The entries of a table in order of use. Places count from 1, and 0 stands for none. */
#ifndef DCD_POLICY_QUEUE_H
#define DCD_POLICY_QUEUE_H

#include <stddef.h>
#include <stdint.h>

struct queue_links {
    uint32_t older, newer;
};

/* A ring through the table's entry 0, whose links are zero when the queue is empty. */
struct queue {
    struct queue_links *links; /* those of entry 0 */
    size_t entry_bytes;
};

static inline struct queue_links *queue_links(const struct queue *queue, uint32_t place)
{
    return (void *)((char *)queue->links + place * queue->entry_bytes);
}

static inline uint32_t queue_oldest(const struct queue *queue)
{
    return queue->links->newer;
}

static inline void queue_push(const struct queue *queue, uint32_t place)
{
    uint32_t newest = queue->links->older;
    *queue_links(queue, place) = (struct queue_links){.older = newest};
    queue_links(queue, newest)->newer = place;
    queue->links->older = place;
}

static inline void queue_remove(const struct queue *queue, uint32_t place)
{
    struct queue_links links = *queue_links(queue, place);
    queue_links(queue, links.older)->newer = links.newer;
    queue_links(queue, links.newer)->older = links.older;
}

static inline void queue_renew(const struct queue *queue, uint32_t place)
{
    queue_remove(queue, place);
    queue_push(queue, place);
}

#endif
