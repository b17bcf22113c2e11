/* Mapping a chain's layers, for backing.py and indexing.py. */
#pragma once

#include "common/kernels/table.h"

/* A map has a word for each granule of a qcow2 chain, and `count` counts granules. */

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
