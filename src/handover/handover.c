#include "handover/handover.h"

#include <assert.h>
#include <errno.h>
#include <stdatomic.h>
#include <string.h>

#include "base/checksum.h"
#include "base/error.h"

#define GARBLED "what the last server left in memory is garbled"
#define KNOWN_FACTS (2U * HANDOVER_FLUSH_IN_DOUBT - 1)

static const char magic[8] = {'D', 'C', 'D', 'H', 'A', 'N', 'D', '1'};

/* A new state goes to the slot that does not count, and one store then makes it count. */
struct head {
    char magic[8];
    _Atomic uint32_t current; /* the checksum of the slot that counts */
    uint32_t unused;
    struct handover_state slots[2];
};

static_assert(sizeof(struct handover_state) == 96, "the layout is fixed, and has no padding");

static uint32_t checksum_of(const struct handover_state *state)
{
    return checksum((const uint8_t *)state + sizeof state->checksum,
                    sizeof *state - sizeof state->checksum);
}

void handover_publish(struct handover *handover)
{
    struct head *head = (struct head *)handover->memory;
    handover->state.checksum = checksum_of(&handover->state);
    head->slots[handover->next_slot] = handover->state;
    handover->next_slot ^= 1;
    /* A thread that is killed still completes its stores, so only the compiler needs telling. */
    atomic_signal_fence(memory_order_seq_cst);
    atomic_store_explicit(&head->current, handover->state.checksum, memory_order_relaxed);
    atomic_signal_fence(memory_order_seq_cst);
}

void handover_create(void *memory, uint64_t boot)
{
    memcpy(memory, magic, sizeof magic);
    handover_publish(&(struct handover){.memory = memory, .state.boot = boot});
}

int handover_refuse(struct dcd_error *error, const char *cause)
{
    return FAIL(error, -ENOTRECOVERABLE,
                "%s, so writes that were answered may be lost, as in a power cut. Unmount the "
                "disk, detach it and attach it again",
                cause);
}

static bool load_state(struct handover *handover)
{
    const struct head *head = (const struct head *)handover->memory;
    for (unsigned slot = 0; slot < COUNT_OF(head->slots); slot++) {
        handover->state = head->slots[slot];
        handover->next_slot = slot ^ 1;
        if (handover->state.checksum == head->current &&
            handover->state.checksum == checksum_of(&handover->state))
            return true;
    }
    return false;
}

int handover_open(struct handover *handover, void *memory, uint64_t bytes, uint64_t boot,
                  struct dcd_error *error)
{
    *handover = (struct handover){.memory = memory, .bytes = bytes};
    if (bytes < HANDOVER_HEAD_BYTES || memcmp(memory, magic, sizeof magic) != 0 ||
        !load_state(handover))
        return handover_refuse(error, GARBLED);
    if (handover->state.boot != boot)
        return handover_refuse(error, "the machine has been restarted since the last server ran");
    if (handover->state.facts & ~KNOWN_FACTS)
        return FAIL(error, -EPROTONOSUPPORT,
                    "the last server was of a later release, and has left what this one cannot "
                    "take over. Install that release again");
    if (handover_has(handover, HANDOVER_FLUSH_FAILED | HANDOVER_FLUSH_IN_DOUBT))
        return handover_refuse(error, "a flush of a device has failed");
    if (handover_has(handover, HANDOVER_CACHE_FAILED) && !handover_lacks_cache(handover))
        return handover_refuse(error, "the cache has failed, and not all that it held was saved");
    return 0;
}

bool handover_has(const struct handover *handover, unsigned any_of_facts)
{
    return handover && (handover->state.facts & any_of_facts);
}

void handover_change(struct handover *handover, unsigned gone, unsigned added)
{
    if (!handover)
        return;
    handover->state.facts = (handover->state.facts & ~gone) | added;
    handover_publish(handover);
}

void handover_add(struct handover *handover, enum handover_fact fact)
{
    handover_change(handover, 0, fact);
}

/* Invariant 4: one copy is whole before the other is touched. */
static void write_superblocks(struct handover *handover, const struct superblock *super)
{
    for (uint64_t at = BLOCK_BYTES; at < HANDOVER_HEAD_BYTES; at += BLOCK_BYTES) {
        superblock_encode(super, handover->memory + at);
        atomic_signal_fence(memory_order_seq_cst);
    }
}

void handover_give_up_cache(struct handover *handover, const struct superblock *super)
{
    if (handover)
        write_superblocks(handover, super);
    handover_add(handover, HANDOVER_CACHE_GIVEN_UP);
}

void handover_store_superblock(struct handover *handover, const struct superblock *super)
{
    if (handover_has(handover, HANDOVER_CACHE_GIVEN_UP))
        write_superblocks(handover, super);
}

void handover_store_fingerprint(struct handover *handover, const struct fingerprint *fingerprint,
                                struct disk_label label)
{
    struct superblock super;
    if (!handover)
        return;
    if (superblock_decode(&super, handover->memory + BLOCK_BYTES)) {
        super = (struct superblock){.version = 1};
        (void)geometry_make(&super.geometry, MIN_SEGMENT_BLOCKS, MIN_SEGMENTS, 1);
        super.tail = super.summarised = super.geometry.ring_blocks;
    }
    super.fingerprint = *fingerprint;
    super.label = label;
    write_superblocks(handover, &super);
}

int handover_superblock(struct handover *handover, struct superblock *super,
                        struct dcd_error *error)
{
    uint8_t *first = handover->memory + BLOCK_BYTES;
    uint8_t *second = first + BLOCK_BYTES;
    /* The next store spoils the first copy for a moment, so the second must be whole by then. */
    if (superblock_decode(super, first) == 0)
        memcpy(second, first, BLOCK_BYTES);
    return superblock_decode(super, second) ? handover_refuse(error, GARBLED) : 0;
}

int handover_check_room(const struct handover *handover, uint64_t buffer_bytes,
                        struct dcd_error *error)
{
    return HANDOVER_HEAD_BYTES + buffer_bytes > handover->bytes ? handover_refuse(error, GARBLED)
                                                                : 0;
}
