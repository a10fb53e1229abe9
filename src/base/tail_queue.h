/* The part of BSD's sys/queue.h that dcd uses, since musl has no such header. */
#ifndef DCD_BASE_TAIL_QUEUE_H
#define DCD_BASE_TAIL_QUEUE_H

#include <stddef.h>

/* NOLINTBEGIN(bugprone-macro-parentheses): types and members' names cannot be put in brackets */

/* `end` and `link` point at the pointer that follows the last item, and that leads to this one. */
#define TAILQ_HEAD(name, type)                                                                     \
    struct name {                                                                                  \
        struct type *first, **end;                                                                 \
    }
#define TAILQ_ENTRY(type)                                                                          \
    struct {                                                                                       \
        struct type *next, **link;                                                                 \
    }

#define TAILQ_INIT(queue) ((queue)->first = NULL, (queue)->end = &(queue)->first)
#define TAILQ_FIRST(queue) ((queue)->first)
#define TAILQ_EMPTY(queue) (!(queue)->first)
#define TAILQ_NEXT(item, entry) ((item)->entry.next)

/* Puts `item` where the pointer `at` leads, and makes `at` the pointer that follows it. */
#define TAILQ_SPLICE(at, item, entry)                                                              \
    ((item)->entry.next = *(at), (item)->entry.link = (at), *(at) = (item),                        \
     (at) = &(item)->entry.next)
#define TAILQ_INSERT_TAIL(queue, item, entry) TAILQ_SPLICE((queue)->end, item, entry)
#define TAILQ_INSERT_BEFORE(later, item, entry) TAILQ_SPLICE((later)->entry.link, item, entry)

#define TAILQ_REMOVE(queue, item, entry)                                                           \
    (*((item)->entry.next ? &(item)->entry.next->entry.link : &(queue)->end) = (item)->entry.link, \
     *(item)->entry.link = (item)->entry.next)

/* NOLINTEND(bugprone-macro-parentheses) */

#endif
