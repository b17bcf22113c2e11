/* Asking the disk for many files in one system call.
 *
 * The block layer joins neighbouring requests only while one call is making them, so advice file
 * by file costs a request for each. One io_uring submission of reads that may not wait starts the
 * same read-ahead, and neighbours become one request.
 */
#pragma once

#include <errno.h>
#include <linux/io_uring.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "common/kernels/table.h"

struct ring {
    int fd; /* negative if the system has no io_uring, or forbids it */
    struct io_uring_params layout;
    char *queues;
    struct io_uring_sqe *entries;
    size_t queues_size, entries_size;
    unsigned queued;
};

static inline void ring_close(struct ring *ring)
{
    if (ring->fd < 0)
        return;
    if (ring->queues != MAP_FAILED)
        munmap(ring->queues, ring->queues_size);
    if (ring->entries != MAP_FAILED)
        munmap(ring->entries, ring->entries_size);
    close(ring->fd);
    ring->fd = -1;
}

static inline void ring_open(struct ring *ring, unsigned width)
{
    *ring = (struct ring){0};
    struct io_uring_params *layout = &ring->layout;
    if ((ring->fd = syscall(SYS_io_uring_setup, width, layout)) < 0)
        return;
    size_t in = layout->sq_off.array + layout->sq_entries * sizeof(unsigned);
    size_t out = layout->cq_off.cqes + layout->cq_entries * sizeof(struct io_uring_cqe);
    ring->queues_size = in > out ? in : out;
    ring->entries_size = layout->sq_entries * sizeof *ring->entries;
    int access = PROT_READ | PROT_WRITE;
    ring->queues = mmap(NULL, ring->queues_size, access, MAP_SHARED, ring->fd, IORING_OFF_SQ_RING);
    ring->entries = mmap(NULL, ring->entries_size, access, MAP_SHARED, ring->fd, IORING_OFF_SQES);
    if (ring->queues == MAP_FAILED || ring->entries == MAP_FAILED ||
        !(layout->features & IORING_FEAT_SINGLE_MMAP))
        ring_close(ring);
}

static inline unsigned *ring_word(const struct ring *ring, unsigned offset)
{
    return (unsigned *)(ring->queues + offset);
}

/* At most `width` between submissions. What lands in `data` is not to be relied on. */
static inline void ring_ask(struct ring *ring, int fd, void *data, unsigned size)
{
    if (ring->fd < 0)
        return;
    unsigned tail = *ring_word(ring, ring->layout.sq_off.tail) + ring->queued++;
    unsigned slot = tail & (ring->layout.sq_entries - 1);
    ring_word(ring, ring->layout.sq_off.array)[slot] = slot;
    ring->entries[slot] = (struct io_uring_sqe){
        .opcode = IORING_OP_READ, .fd = fd, .addr = (uintptr_t)data, .len = size,
        .rw_flags = RWF_NOWAIT,
    };
}

/* False unless all that was asked for is in memory or on its way there. */
static inline bool ring_submit(struct ring *ring)
{
    if (ring->fd < 0)
        return false;
    unsigned asked = ring->queued, *head = ring_word(ring, ring->layout.cq_off.head);
    ring->queued = 0;
    __atomic_add_fetch(ring_word(ring, ring->layout.sq_off.tail), asked, __ATOMIC_RELEASE);
    long taken = syscall(SYS_io_uring_enter, ring->fd, asked, 0, 0, NULL, 0);
    bool started = taken == (long)asked;
    const struct io_uring_cqe *results = (void *)(ring->queues + ring->layout.cq_off.cqes);
    for (; taken > 0; taken--) { /* No read may outlive its buffer. */
        while (*head == __atomic_load_n(ring_word(ring, ring->layout.cq_off.tail), __ATOMIC_ACQUIRE))
            syscall(SYS_io_uring_enter, ring->fd, 0, 1, IORING_ENTER_GETEVENTS, NULL, 0);
        int result = results[*head & (ring->layout.cq_entries - 1)].res;
        started &= result >= 0 || result == -EAGAIN;
        __atomic_add_fetch(head, 1, __ATOMIC_RELEASE);
    }
    if (!started)
        ring_close(ring);
    return started;
}
