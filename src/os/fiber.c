#include "os/fiber.h"

#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "base/units.h"
#include "os/resident.h"

#define STACK_BYTES (512 * KIB)
#define GUARD_BYTES (64 * KIB)

struct fiber;
static void fiber_main(struct fiber *fiber);

#if defined(__x86_64__) && !defined(__ILP32__)

/* swapcontext makes a system call for the signal mask, which costs more than many a request. */
struct context {
    void *stack_pointer;
};

void fiber_swap_context(struct context *from, struct context *to);
void fiber_first_turn(void);

__asm__(".pushsection .text\n"
        ".globl fiber_swap_context, fiber_first_turn\n"
        ".hidden fiber_swap_context, fiber_first_turn\n"
        "fiber_swap_context:\n"
        "    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "    mov %rsp, (%rdi)\n"
        "    mov (%rsi), %rsp\n"
        "    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "    ret\n"
        "fiber_first_turn:\n"
        "    mov %r12, %rdi\n"
        "    call *%rbx\n"
        ".popsection\n");

static void make_context(struct context *context, char *stack, struct fiber *fiber)
{
    /* What fiber_swap_context pops. The padding leaves the stack aligned to 16 bytes. */
    struct first_frame {
        uintptr_t r15, r14, r13;
        struct fiber *r12;
        void (*rbx)(struct fiber *);
        uintptr_t rbp;
        void (*return_address)(void);
        uintptr_t padding[2];
    } *frame = (struct first_frame *)(void *)(stack + STACK_BYTES) - 1;
    *frame =
        (struct first_frame){.r12 = fiber, .rbx = fiber_main, .return_address = fiber_first_turn};
    context->stack_pointer = frame;
}

#else

#include <ucontext.h>

struct context {
    ucontext_t registers;
};

/* makecontext passes only ints. */
static void first_turn(unsigned high, unsigned low)
{
    fiber_main((struct fiber *)(uintptr_t)((uint64_t)high << 32 | low));
}

static void fiber_swap_context(struct context *from, struct context *to)
{
    /* cppcheck-suppress swapcontextCalled ; POSIX has dropped it, but glibc keeps it */
    if (swapcontext(&from->registers, &to->registers))
        abort();
}

static void make_context(struct context *context, char *stack, struct fiber *fiber)
{
    /* cppcheck-suppress getcontextCalled */
    if (getcontext(&context->registers))
        abort();
    context->registers.uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK_BYTES};
    uint64_t address = (uintptr_t)fiber;
    makecontext(&context->registers, (void (*)(void))first_turn, 2, (unsigned)(address >> 32),
                (unsigned)address);
}

#endif

/* A sanitizer's runtime defines these. Being weak, they are otherwise NULL. */
#define HOOK(name) __asm__(name) __attribute__((weak, visibility("default")))
void asan_start_switch(void **fake_stack, const void *bottom, size_t bytes)
    HOOK("__sanitizer_start_switch_fiber");
void asan_finish_switch(void *fake_stack, const void **old_bottom, size_t *old_bytes)
    HOOK("__sanitizer_finish_switch_fiber");
void asan_unpoison(const volatile void *memory, size_t bytes) HOOK("__asan_unpoison_memory_region");
void *tsan_current(void) HOOK("__tsan_get_current_fiber");
void *tsan_create(unsigned flags) HOOK("__tsan_create_fiber");
void tsan_destroy(void *fiber) HOOK("__tsan_destroy_fiber");
void tsan_switch(void *fiber, unsigned flags) HOOK("__tsan_switch_to_fiber");

/* One end of a switch: a fiber, or whoever entered it. */
struct side {
    struct context context;
    const void *stack;
    size_t stack_bytes;
    void *asan_state, *tsan_state;
};

struct fiber {
    struct side self, caller;
    char *mapping; /* the guard, then the stack */
    void (*entry)(void *);
    void *argument;
};

static void arrive(struct side *here, struct side *from)
{
    if (asan_finish_switch)
        asan_finish_switch(here->asan_state, &from->stack, &from->stack_bytes);
}

static void switch_sides(struct side *here, struct side *there)
{
    if (asan_start_switch)
        asan_start_switch(&here->asan_state, there->stack, there->stack_bytes);
    if (tsan_switch) {
        here->tsan_state = tsan_current();
        tsan_switch(there->tsan_state, 0);
    }
    fiber_swap_context(&here->context, &there->context);
    arrive(here, there);
}

static void fiber_main(struct fiber *fiber)
{
    arrive(&fiber->self, &fiber->caller);
    fiber->entry(fiber->argument);
    abort();
}

struct fiber *fiber_create(void)
{
    struct fiber *fiber = calloc(1, sizeof *fiber);
    if (!fiber)
        return NULL;
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK;
    /* cppcheck-suppress invalidFunctionArg ; an anonymous mapping takes -1 for its file */
    fiber->mapping = mmap(NULL, GUARD_BYTES + STACK_BYTES, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (fiber->mapping == MAP_FAILED) {
        free(fiber);
        return NULL;
    }
    if (mprotect(fiber->mapping, GUARD_BYTES, PROT_NONE)) {
        fiber_destroy(fiber);
        return NULL;
    }
    return fiber;
}

void fiber_make_resident(struct fiber *fiber, size_t bytes)
{
    make_resident(fiber->mapping + GUARD_BYTES + STACK_BYTES - bytes, bytes);
}

/* Frames that never returned have left their marks with the sanitizers. */
static void forget_frames(struct fiber *fiber)
{
    if (asan_unpoison)
        asan_unpoison(fiber->mapping + GUARD_BYTES, STACK_BYTES);
    if (fiber->self.tsan_state)
        tsan_destroy(fiber->self.tsan_state);
}

void fiber_destroy(struct fiber *fiber)
{
    if (!fiber)
        return;
    forget_frames(fiber);
    (void)munmap(fiber->mapping, GUARD_BYTES + STACK_BYTES);
    free(fiber);
}

void fiber_prepare(struct fiber *fiber, void (*entry)(void *), void *argument)
{
    char *stack = fiber->mapping + GUARD_BYTES;
    forget_frames(fiber);
    fiber->self.stack = stack;
    fiber->self.stack_bytes = STACK_BYTES;
    fiber->self.tsan_state = tsan_create ? tsan_create(0) : NULL;
    fiber->entry = entry;
    fiber->argument = argument;
    make_context(&fiber->self.context, stack, fiber);
}

void fiber_enter(struct fiber *fiber)
{
    switch_sides(&fiber->caller, &fiber->self);
}

void fiber_leave(struct fiber *fiber)
{
    switch_sides(&fiber->self, &fiber->caller);
}
