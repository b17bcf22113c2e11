/* The minimal perfect hash, for perfect.py and names.py. */
#pragma once

#include "common/kernels/table.h"

/* A table is a whole number of shards of 4096 bytes. */

uint64_t hash_print(uint64_t seed0, uint64_t seed1, const void *key, size_t size);
/* `keys` lie end to end. Returns 0, EINVAL, ENOMEM, or EAGAIN if this seed and size will not do. */
int hash_build(uint64_t seed0, uint64_t seed1, const void *keys, size_t keys_size,
               const uint16_t *lengths, uint32_t count, void *table, size_t table_size);
/* A key's number, and any number for a stranger. UINT32_MAX if the shard is not inside `data`. */
uint32_t hash_number(uint64_t print, const void *data, size_t size, size_t shard_at);
