/* Reading and writing a file or a block device, for file.py. */
#pragma once

#include "common/kernels/table.h"

/* Each returns 0 or an errno. */

struct disk {
    int fd;        /* through the page cache */
    int direct_fd; /* the same file with O_DIRECT, or -1; a reader may give this one as both */
    uint32_t block; /* a power of two: direct I/O is aligned to it, and writers lock it */
    uint64_t size;
};

int disk_read(const struct disk *disk, const void *table, size_t table_size, void *data,
              size_t data_size);
/* Never waits for the disk: EAGAIN unless all of it is in the page cache, and ENOTSUP if the kernel
 * or the file system cannot read without waiting. */
int disk_read_cached(const struct disk *disk, const void *table, size_t table_size, void *data,
                     size_t data_size);
/* The table must ascend, and the caller must hold every block that it touches. */
int disk_write(const struct disk *disk, const void *table, size_t table_size, const void *data,
               size_t data_size);
/* fallocate(2), which the standard library offers only without modes. */
int disk_punch(const struct disk *disk, uint64_t offset, uint64_t length);
int disk_zero(const struct disk *disk, uint64_t offset, uint64_t length);
/* Waits until the kernel has written a range's dirty pages. It does not flush the disk. */
int disk_write_out(const struct disk *disk, uint64_t offset, uint64_t length);
/* Whether the kernel has failed to write a page of the file since this descriptor last asked or
 * synced. It never waits. */
int disk_writeback_error(int fd);
/* True if the file system is known to set the time of change in a write, and at no other moment.
 * One on a network sets it whenever its server gets the bytes. */
bool disk_dates_writes_at_once(int fd);
