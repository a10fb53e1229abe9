#include "base/tracks.h"

static struct treap_key disk_order(const void *table, uint32_t id)
{
    return (struct treap_key){.number = ((const struct track *)table)[id].number};
}

int tracks_init(struct tracks *tracks, struct context *context, uint32_t capacity)
{
    struct track *table = context_allocate(context, ((uint64_t)capacity + 1) * sizeof *table);
    *tracks = (struct tracks){.table = table, .capacity = capacity};
    if (!table)
        return -ENOMEM;
    tracks->order = (struct treap){&table->links, sizeof *table, disk_order, table, NO_TRACK};
    tracks_clear(tracks);
    return 0;
}

void tracks_clear(struct tracks *tracks)
{
    tracks->count = 0;
    tracks->order.root = NO_TRACK;
    tracks->free_list = NO_TRACK;
    tracks->never_used = 1;
    tracks->last_found = NO_TRACK;
}

/* Every written block comes here, so it walks the tree itself, with no call for each key. */
track_id tracks_find(struct tracks *tracks, uint64_t number)
{
    const struct track *table = tracks->table;
    track_id id = tracks->last_found;
    if (id && table[id].number == number)
        return id;
    id = tracks->order.root;
    while (id && table[id].number != number)
        id = number < table[id].number ? table[id].links.left : table[id].links.right;
    if (id)
        tracks->last_found = id;
    return id;
}

track_id tracks_add(struct tracks *tracks, uint64_t number)
{
    if (tracks->count == tracks->capacity)
        return NO_TRACK;

    /* Freed places go first, so that the table's far end is never paged in without need. */
    track_id id = tracks->free_list;
    if (id)
        tracks->free_list = tracks->table[id].links.left;
    else
        id = tracks->never_used++;
    tracks->table[id] = (struct track){.number = number};
    treap_insert(&tracks->order, id);
    tracks->count++;
    tracks->last_found = id;
    return id;
}

void tracks_remove(struct tracks *tracks, track_id id)
{
    treap_remove(&tracks->order, id, disk_order(tracks->table, id));
    tracks->table[id] = (struct track){.links.left = tracks->free_list};
    tracks->free_list = id;
    tracks->count--;
    if (tracks->last_found == id)
        tracks->last_found = NO_TRACK;
}

track_id tracks_at_or_after(const struct tracks *tracks, uint64_t number)
{
    return treap_search(&tracks->order, (struct treap_key){.number = number}).at_or_after;
}
