/* What both ends of a READ_ACROSS share. A loop in Python at either would make such a read a third
 * slower than the same read of one volume.
 *
 * A "wide" table has 14 bytes a segment: a handle, and then an ordinary entry.
 */
#pragma once

#include "common/kernels/table.h"

enum { HANDLE = 2, WIDE_ENTRY = 14 };

struct route {
    uint64_t size; /* of a volume; 0 if there is none */
    int via;       /* its handle at an initiator, and its descriptor at a target */
};
