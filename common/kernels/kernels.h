/* What Python sees of the kernels. cffi parses this file, so it holds declarations only.
 *
 * A "table" is a list of segments, 12 bytes each: offset (64 bits) and length (32 bits), both
 * little-endian. Its "data" is the segments' bytes end to end. Every buffer comes with its size
 * in bytes, and a kernel that is given sizes that disagree does nothing and says so.
 */

/* segments.c */

struct table_summary {
    uint64_t start, end; /* the smallest range that holds every segment */
    uint64_t total;      /* the sum of the lengths */
    bool ascending;      /* no segment starts before the one ahead of it ends */
};

/* False if the table is ragged, or a segment is empty or ends past 2^63 - 1. */
bool table_summarise(const void *table, size_t table_size, struct table_summary *summary);

/* disk.c: each returns 0 or an errno. */

struct disk {
    int fd;        /* through the page cache */
    int direct_fd; /* the same file with O_DIRECT, or -1; a reader may give this one as both */
    uint32_t block; /* a power of two: direct I/O is aligned to it, and writers lock it */
    uint64_t size;
};

int disk_read(const struct disk *disk, const void *table, size_t table_size, void *data,
              size_t data_size);
/* Never waits for the disk: EAGAIN unless all of it is in the page cache. */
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

/* across.c: a "wide" table has 14 bytes a segment, the first two being a handle. */

struct route {
    uint64_t size; /* of a volume; 0 if there is none */
    int via;       /* its handle at an initiator, and its descriptor at a target */
};

/* Widens a table in which routes[n] lies at n << bits. False if a segment is inside none. */
bool across_route(const struct route *routes, size_t count, unsigned bits, const void *table,
                  size_t table_size, void *wide, size_t wide_size);
/* Reads from routes[handle] each segment whose byte of `done` is clear, and sets the byte if that
 * worked; without `wait`, only from the page cache. Returns how many are still not done, or -1 if
 * a segment is empty or the sizes disagree. */
ssize_t across_read(const struct route *routes, size_t count, const void *wide, size_t wide_size,
                    void *data, size_t data_size, void *done, size_t done_size, bool wait);

/* pages.c */

struct pages; /* one memory budget */
struct shelf; /* the pages of one device in it */

struct pages *pages_new(size_t slots, size_t unclean_limit);
void pages_free(struct pages *pages);
size_t pages_dirty(const struct pages *pages);
bool pages_full(const struct pages *pages);

struct shelf *shelf_new(struct pages *pages, uint64_t size, bool whole_pages);
/* Resize it to nothing first, which gives its slots back. */
void shelf_free(struct shelf *shelf);
void shelf_resize(struct shelf *shelf, uint64_t size);
size_t shelf_dirty_pages(const struct shelf *shelf);
uint64_t shelf_dirty_bytes(const struct shelf *shelf);

/* Give the number from the first to the second once the device below has flushed, and say whether
 * it had been given all the dirty bytes. */
uint64_t shelf_begin_flush(struct shelf *shelf);
void shelf_end_flush(struct shelf *shelf, uint64_t flush, bool drained);
/* Turns change detection off, or on again. While it is off, no flush counts. */
void shelf_set_comparing(struct shelf *shelf, bool comparing);
/* Makes all of each wholly valid page in a range dirty, if it has changed since the last flush and
 * is not tentative. Clean ones may take up to half of the unclean limit. True if any was widened. */
bool shelf_widen(struct shelf *shelf, uint64_t offset, uint64_t length);

/* Returns how many bytes it took. It stops at a page that would pass the unclean limit and,
 * with whole_pages, at a page with holes that the write does not cover. */
size_t shelf_write(struct shelf *shelf, uint64_t offset, const void *data, size_t size);
/* True if every byte is valid, and then `data` holds them unless it is NULL. */
bool shelf_read(struct shelf *shelf, uint64_t offset, void *data, size_t size);
bool shelf_gather(struct shelf *shelf, const void *table, size_t table_size, void *data,
                  size_t data_size);
/* Forgets a range, or only its clean bytes. */
void shelf_discard(struct shelf *shelf, uint64_t offset, uint64_t length, bool keep_dirty);

/* transfers.c */

/* Pins every page that `wanted` touches, and lists in `missing` the sub-blocks with holes that
 * no other fetch is bringing; `*shared` says whether one is. `missing` needs room for four
 * segments a page. Returns its size, or -1 with nothing pinned. */
ssize_t shelf_begin_fetch(struct shelf *shelf, const void *wanted, size_t wanted_size,
                          void *missing, size_t missing_room, bool *shared);
/* Fills the holes from `data`; NULL means that the fetch failed. slots.h explains `tentative`. */
bool shelf_end_fetch(struct shelf *shelf, const void *missing, size_t missing_size,
                     const void *data, size_t data_size, bool tentative);
void shelf_unpin(struct shelf *shelf, const void *wanted, size_t wanted_size);

/* Both list page numbers in ascending order, up to `room` of them, and return how many. */
size_t shelf_list_dirty(const struct shelf *shelf, uint64_t *numbers, size_t room);
size_t shelf_list_unclean(struct shelf *shelf, uint64_t offset, uint64_t length,
                          uint64_t *numbers, size_t room);

/* Turns the dirty bytes of the listed pages into segments, and marks them as being sent, until
 * the table or `data_room` is full. Returns how many pages of the list it got through. */
size_t shelf_begin_send(struct shelf *shelf, const uint64_t *numbers, size_t count, void *table,
                        size_t table_room, size_t data_room, size_t *table_size);
/* After a failure the segments are dirty again. */
void shelf_end_send(struct shelf *shelf, const void *table, size_t table_size, bool failed);

/* chain.c: a map has a word for each granule of a qcow2 chain, and `count` counts granules. */

struct chain_layer {
    uint32_t number;
    uint64_t size;
    uint64_t hidden_end; /* between its size and this, it hides a larger layer */
    unsigned cluster_bits;
    bool raw, extended, zero_flag;
};

/* Replaces the words that equal `over` where the layer decides them, and returns how many. The map
 * begins at the guest's offset `start`, and `l2`, unless NULL, at the entry for that offset. */
size_t chain_lay(uint64_t *map, size_t count, uint64_t start, unsigned granule_bits, uint64_t over,
                 const struct chain_layer *layer, const void *l2, size_t l2_size);
/* Gives each unknown word its owner, or makes it zeros. `owners` may be NULL. */
void chain_finish(uint64_t *map, const uint16_t *owners, size_t count);
void chain_owners(const uint64_t *map, uint16_t *owners, size_t count);
/* How many words from the first make one run: equal, or data that follows on in one file. */
size_t chain_run(const uint64_t *map, size_t count, unsigned granule_bits);

/* sparse.c */

/* Whether eight zeros lie at any of so many places. */
bool sparse_probe(const void *data, size_t size, unsigned probes);
/* Returns the packed size, or SIZE_MAX if that is over `room`. With NULL it only measures. */
size_t sparse_pack(const void *data, size_t size, void *packed, size_t room);
/* False unless the records are whole and make exactly `size` bytes. */
bool sparse_unpack(const void *packed, size_t packed_size, void *data, size_t size);

/* sockets.c */

/* A TCP socket counts as readable only with so many bytes, or at its end. False on failure. */
bool socket_wake_at(int fd, int count);

/* hash.c: a table is a whole number of shards of 4096 bytes. */

uint64_t hash_print(uint64_t seed0, uint64_t seed1, const void *key, size_t size);
/* `keys` lie end to end. Returns 0, EINVAL, ENOMEM, or EAGAIN if this seed and size will not do. */
int hash_build(uint64_t seed0, uint64_t seed1, const void *keys, size_t keys_size,
               const uint16_t *lengths, uint32_t count, void *table, size_t table_size);
/* A key's number, and any number for a stranger. UINT32_MAX if the shard is not inside `data`. */
uint32_t hash_number(uint64_t print, const void *data, size_t size, size_t shard_at);

/* batch.c: `paths` holds one path for each file, relative to `root` and ended by a NUL. No symlink
 * is followed. A call returns EINVAL if its lengths disagree, and else 0, with each file's own
 * failures in its `errors`. */

enum { BATCH_READ, BATCH_CREATE, BATCH_WRITE, BATCH_OWNER, BATCH_XATTRS, BATCH_MODE, BATCH_TIMES };
enum {
    BATCH_SPARSE = 1,     /* found: it takes less room than its size */
    BATCH_ASK_XATTRS = 2, /* found: it may have some */
    BATCH_EXISTS = 4,     /* given: the file or folder is there, and only needs its metadata */
    BATCH_SHARE = 8,      /* given: its bytes are those of a file in `source`, `place` in number */
};

struct batch_file {
    uint64_t device, inode, links, place, size, rdev;
    int64_t atime, atime_ns, mtime, mtime_ns; /* as utimensat takes them */
    uint32_t mode, uid, gid, flags, xattrs_size;
    uint8_t errors[12]; /* an errno for each step */
};

/* Gives an O_PATH descriptor, or minus the errno. The path may be of any length. */
int batch_open_folder(int root, const char *path, size_t size);
/* Fills in `files`. */
int batch_examine(int root, const char *paths, size_t paths_size, struct batch_file *files,
                  size_t count);
/* Lays the files' bytes end to end. ESTALE for one whose inode, size or mtime is not as given. */
int batch_read(int root, const char *paths, size_t paths_size, struct batch_file *files,
               size_t count, char *data, size_t data_size);
/* `data` has, for each file, its bytes or its target, and then its xattrs: each a 32-bit length of
 * the value, a name, a NUL and the value. With BATCH_SHARE, a path and a NUL stand for the bytes.
 * A file that cannot be written whole is removed. */
int batch_create(int root, const char *paths, size_t paths_size, struct batch_file *files,
                 size_t count, const char *data, size_t data_size, int source);
/* These give 0 or an errno. */
int batch_start_writeback(int fd);
int batch_barrier(int fd);
