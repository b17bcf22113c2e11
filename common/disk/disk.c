/* A whole table of reads or writes in one call, so that a batch costs one thread hop.
 *
 * The read-modify-write of a partial block happens here. The kernel does it for a lone buffered
 * segment. It is explicit for direct I/O, and for segments that share a block, where one read
 * and one write cost less than a write each.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "disk.h"

/* The most that passes through the bounce buffer at once, and so the largest block. */
enum { WINDOW = 1 << 20 };

enum { SAMPLE = 16 };

enum direction { READ, WRITE };

static uint64_t block_floor(const struct disk *disk, uint64_t offset)
{
    return offset & ~((uint64_t)disk->block - 1);
}

static uint64_t block_ceiling(const struct disk *disk, uint64_t offset)
{
    return block_floor(disk, offset + disk->block - 1);
}

static bool acceptable(const struct disk *disk, const void *table, size_t table_size,
                       size_t data_size, struct table_summary *summary)
{
    bool block_ok = disk->block >= 512 && disk->block <= WINDOW / 2 &&
                    !(disk->block & (disk->block - 1));
    return block_ok && table_fits(table, table_size, disk->size, summary) &&
           summary->total == data_size;
}

static int transfer(int fd, enum direction direction, uint8_t *data, uint64_t start, uint64_t end)
{
    while (start < end) {
        ssize_t done = direction == READ ? pread(fd, data, end - start, start)
                                         : pwrite(fd, data, end - start, start);
        if (done < 0 && errno == EINTR)
            continue;
        if (done <= 0)
            return done ? errno : EIO; /* the file was cut short behind our back */
        data += done;
        start += done;
    }
    return 0;
}

/* With nothing but a direct descriptor, ask for the whole block and be given what there is. */
static int read_ragged_block(const struct disk *disk, uint8_t *block, uint64_t start)
{
    ssize_t done;
    while ((done = pread(disk->fd, block, disk->block, start)) < 0)
        if (errno != EINTR)
            return errno;
    return start + done < disk->size ? EIO : 0;
}

/* Direct I/O cannot write a file's ragged last block without growing the file, so that block
 * alone goes through the page cache. */
static int transfer_window(const struct disk *disk, enum direction direction, uint8_t *window,
                           uint64_t start, uint64_t end)
{
    uint64_t split = disk->direct_fd < 0 ? start : least(end, block_floor(disk, disk->size));
    int error = transfer(disk->direct_fd, direction, window, start, split);
    if (error)
        return error;
    if (direction == READ && disk->fd == disk->direct_fd && split < least(end, disk->size))
        return read_ragged_block(disk, window + (split - start), split);
    return transfer(disk->fd, direction, window + (split - start), split, least(end, disk->size));
}

static int allocate_window(const struct disk *disk, uint8_t **window)
{
    return *window ? 0 : posix_memalign((void **)window, disk->block, WINDOW);
}

static int read_direct(const struct disk *disk, uint8_t *window, struct segment segment,
                       uint8_t *data)
{
    for (uint64_t offset = segment.offset; offset < segment_end(segment);) {
        uint64_t start = block_floor(disk, offset);
        uint64_t end = least(segment_end(segment), start + WINDOW);
        int error = transfer_window(disk, READ, window, start, block_ceiling(disk, end));
        if (error)
            return error;
        memcpy(data + (offset - segment.offset), window + (offset - start), end - offset);
        offset = end;
    }
    return 0;
}

int disk_read(const struct disk *disk, const void *table, size_t table_size, void *data,
              size_t data_size)
{
    struct table_summary summary;
    if (!acceptable(disk, table, table_size, data_size, &summary))
        return EINVAL;
    uint8_t *window = NULL, *next = data;
    int error = disk->direct_fd < 0 ? 0 : allocate_window(disk, &window);
    for (size_t at = 0; at < table_size && !error; at += ENTRY) {
        struct segment segment = table_get(table, at);
        error = window ? read_direct(disk, window, segment, next)
                       : transfer(disk->fd, READ, next, segment.offset, segment_end(segment));
        next += segment.length;
    }
    free(window);
    return error;
}

int disk_read_cached(const struct disk *disk, const void *table, size_t table_size, void *data,
                     size_t data_size)
{
    struct table_summary summary;
    if (!acceptable(disk, table, table_size, data_size, &summary))
        return EINVAL;
    if (disk->direct_fd >= 0)
        return EAGAIN;
    /* Carry on after a miss: each one starts its disk read, so they all wait together. */
    int error = 0;
    uint8_t *next = data;
    for (size_t at = 0; at < table_size; at += ENTRY) {
        struct segment segment = table_get(table, at);
        struct iovec vector = {next, segment.length};
        ssize_t done = preadv2(disk->fd, &vector, 1, segment.offset, RWF_NOWAIT);
        if (done < 0 && errno != EAGAIN) /* a real error will show again */
            return errno == ENOTSUP || errno == ENOSYS || errno == EINVAL ? ENOTSUP : EAGAIN;
        if (done != (ssize_t)segment.length)
            error = EAGAIN;
        next += segment.length;
    }
    return error;
}

/* Where the next unwritten byte of a table is. */
struct cursor {
    const void *table;
    size_t at, table_size;
    uint64_t offset;
    const uint8_t *data;
};

static uint64_t cursor_end(const struct cursor *cursor)
{
    return segment_end(table_get(cursor->table, cursor->at));
}

/* Moves to `end`, which lies in the current segment, or to the next segment if that ends it. */
static void cursor_advance(struct cursor *cursor, uint64_t end)
{
    cursor->data += end - cursor->offset;
    cursor->offset = end;
    if (end == cursor_end(cursor) && (cursor->at += ENTRY) < cursor->table_size)
        cursor->offset = table_get(cursor->table, cursor->at).offset;
}

/* The end of the run of segments at the cursor in which each shares a block with the next. */
static uint64_t run_end(const struct disk *disk, const struct cursor *cursor, uint64_t limit)
{
    uint64_t end = cursor_end(cursor);
    for (size_t at = cursor->at + ENTRY; at < cursor->table_size && end < limit; at += ENTRY) {
        struct segment next = table_get(cursor->table, at);
        if (next.offset >= block_ceiling(disk, end))
            break;
        end = segment_end(next);
    }
    return least(end, limit);
}

/* Reads what the run at the cursor leaves untouched, patches it and writes it back. */
static int patch_run(const struct disk *disk, struct cursor *cursor, uint64_t end, uint8_t *window)
{
    bool direct = disk->direct_fd >= 0;
    uint64_t low = direct ? block_floor(disk, cursor->offset) : cursor->offset;
    uint64_t high = direct ? block_ceiling(disk, end) : end;
    int error = 0;
    if (cursor_end(cursor) < end) {
        error = transfer_window(disk, READ, window, low, high);
    } else if (direct) {
        uint64_t last = high - disk->block;
        bool ragged_start = low < cursor->offset;
        if (ragged_start)
            error = transfer_window(disk, READ, window, low, low + disk->block);
        if (!error && end < high && !(ragged_start && last == low))
            error = transfer_window(disk, READ, window + (last - low), last, high);
    }
    if (error)
        return error;
    while (cursor->at < cursor->table_size && cursor->offset < end) {
        uint64_t stop = least(cursor_end(cursor), end);
        memcpy(window + (cursor->offset - low), cursor->data, stop - cursor->offset);
        cursor_advance(cursor, stop);
    }
    return transfer_window(disk, WRITE, window, low, high);
}

/* Judging by a sample of the segments, which is much cheaper than asking for every block. */
static bool seems_cached(const struct disk *disk, const void *table, size_t table_size)
{
    for (size_t at = 0; at < table_size; at += SAMPLE * ENTRY) {
        uint8_t byte;
        struct iovec vector = {&byte, 1};
        if (preadv2(disk->fd, &vector, 1, table_get(table, at).offset, RWF_NOWAIT) != 1)
            return false;
    }
    return true;
}

/* A buffered write into part of an uncached block waits for that block's read. Asking for all
 * of them first lets the disk work on them together. */
static void request_partial_blocks(const struct disk *disk, const void *table, size_t table_size)
{
    uint64_t requested = UINT64_MAX;
    if (table_size > SAMPLE * SAMPLE * ENTRY && seems_cached(disk, table, table_size))
        return;
    for (size_t at = 0; at < table_size; at += ENTRY) {
        struct segment segment = table_get(table, at);
        uint64_t edges[] = {segment.offset, segment_end(segment)};
        for (int side = 0; side < 2; side++) {
            uint64_t block = block_floor(disk, edges[side]);
            if (block != edges[side] && block != requested)
                posix_fadvise(disk->fd, requested = block, disk->block, POSIX_FADV_WILLNEED);
        }
    }
}

int disk_write(const struct disk *disk, const void *table, size_t table_size, const void *data,
               size_t data_size)
{
    struct table_summary summary;
    if (!acceptable(disk, table, table_size, data_size, &summary) || !summary.ascending)
        return EINVAL;
    if (disk->direct_fd < 0 && table_size > ENTRY)
        request_partial_blocks(disk, table, table_size);

    struct cursor cursor = {table, 0, table_size, summary.start, data};
    uint8_t *window = NULL;
    int error = 0;
    while (cursor.at < table_size && !error) {
        uint64_t end = run_end(disk, &cursor, block_floor(disk, cursor.offset) + WINDOW);
        if (disk->direct_fd < 0 && end <= cursor_end(&cursor)) {
            end = cursor_end(&cursor);
            error = transfer(disk->fd, WRITE, (uint8_t *)cursor.data, cursor.offset, end);
            cursor_advance(&cursor, end);
        } else if (!(error = allocate_window(disk, &window))) {
            error = patch_run(disk, &cursor, end, window);
        }
    }
    free(window);
    return error;
}

static int allocate(const struct disk *disk, int mode, uint64_t offset, uint64_t length)
{
    if (offset > disk->size || length > disk->size - offset)
        return EINVAL;
    while (fallocate(disk->fd, mode | FALLOC_FL_KEEP_SIZE, offset, length))
        if (errno != EINTR)
            return errno;
    return 0;
}

int disk_punch(const struct disk *disk, uint64_t offset, uint64_t length)
{
    return allocate(disk, FALLOC_FL_PUNCH_HOLE, offset, length);
}

int disk_zero(const struct disk *disk, uint64_t offset, uint64_t length)
{
    return allocate(disk, FALLOC_FL_ZERO_RANGE, offset, length);
}

int disk_write_out(const struct disk *disk, uint64_t offset, uint64_t length)
{
    if (!length || offset > disk->size || length > disk->size - offset)
        return EINVAL;
    int flags = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
    return sync_file_range(disk->fd, offset, length, flags) ? errno : 0;
}

int disk_writeback_error(int fd)
{
    /* The error is the whole file's, so ask about a byte that nobody is writing. */
    return sync_file_range(fd, INT64_MAX - 1, 1, SYNC_FILE_RANGE_WAIT_BEFORE) ? errno : 0;
}

bool disk_dates_writes_at_once(int fd)
{
    /* ext2 to ext4, XFS, Btrfs, ZFS, F2FS, tmpfs */
    static const uint32_t kinds[] = {0xef53,     0x58465342, 0x9123683e,
                                     0x2fc12fc1, 0xf2f52010, 0x01021994};
    struct statfs status;
    if (fstatfs(fd, &status))
        return false;
    for (size_t index = 0; index < sizeof kinds / sizeof *kinds; index++)
        if ((uint32_t)status.f_type == kinds[index])
            return true;
    return false;
}
