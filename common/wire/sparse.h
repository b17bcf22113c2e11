/* Leaving zeros out of a write, for sparse.py. */
#pragma once

#include "common/kernels/table.h"

/* Whether eight zeros lie at any of so many places. */
bool sparse_probe(const void *data, size_t size, unsigned probes);
/* Returns the packed size, or SIZE_MAX if that is over `room`. With NULL it only measures. */
size_t sparse_pack(const void *data, size_t size, void *packed, size_t room);
/* False unless the records are whole and make exactly `size` bytes. */
bool sparse_unpack(const void *packed, size_t packed_size, void *data, size_t size);
