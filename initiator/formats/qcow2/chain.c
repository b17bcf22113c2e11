/* Merging the L2 tables of a qcow2 chain into one map. backing.py describes the
 * map's words. An entry that is anything but plainly valid is left for Python to look at.
 */
#include "chain.h"

enum { DATA = 1, ZERO = 2, ASK = 3, TAG = 3, OWNER_SHIFT = 51, MAX_OWNER = 4095 };

static const uint64_t COMPRESSED = UINT64_C(1) << 62;
static const uint64_t OFFSET_MASK = (UINT64_C(1) << 56) - 512;

static uint64_t big_endian(const uint8_t *bytes)
{
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return be64toh(word);
}

/* The tag and offset for the byte at `within` in a cluster; 0 if the layer does not have it. */
static uint64_t decide(const struct chain_layer *layer, const uint8_t *entry, uint64_t within)
{
    uint64_t descriptor = big_endian(entry), host = descriptor & OFFSET_MASK;
    bool allocated, zero;
    if (descriptor & COMPRESSED || host >> OWNER_SHIFT ||
        host % (UINT64_C(1) << layer->cluster_bits))
        return ASK;
    if (layer->extended) {
        uint64_t bitmap = big_endian(entry + 8);
        unsigned index = within >> (layer->cluster_bits - 5);
        if (bitmap & bitmap >> 32 || (bitmap << 32 && !host))
            return ASK;
        allocated = bitmap >> index & 1;
        zero = bitmap >> (32 + index) & 1;
    } else {
        zero = descriptor & 1;
        allocated = host && !zero;
        if (zero && !layer->zero_flag)
            return ASK;
    }
    return allocated ? (host + within) | DATA : zero ? ZERO : 0;
}

size_t chain_lay(uint64_t *map, size_t count, uint64_t start, unsigned granule_bits, uint64_t over,
                 const struct chain_layer *layer, const void *l2, size_t l2_size)
{
    if (granule_bits < 9 || granule_bits > 21 || !layer->number || layer->number > MAX_OWNER)
        return 0;
    uint64_t granule = UINT64_C(1) << granule_bits, owner = (uint64_t)layer->number << OWNER_SHIFT;
    unsigned bits = layer->cluster_bits;
    if (start % granule || start > INT64_MAX || count > (INT64_MAX - start) >> granule_bits)
        return 0;
    if (l2 && (bits > 21 || bits < granule_bits + 5 * layer->extended))
        return 0;

    size_t laid = 0, entry_size = layer->extended ? 16 : 8;
    for (size_t index = 0; index < count; index++) {
        uint64_t offset = start + index * granule, word = 0;
        if (map[index] != over)
            continue;
        if (offset >= layer->size) {
            word = (offset < layer->hidden_end ? owner : 0) | ZERO;
        } else if (offset + granule > layer->size || (layer->raw && offset >> OWNER_SHIFT)) {
            word = owner | ASK;
        } else if (layer->raw) {
            word = owner | offset | DATA;
        } else if (l2) {
            uint64_t entry = (offset >> bits) - (start >> bits);
            if (entry >= l2_size / entry_size)
                break;
            word = decide(layer, (const uint8_t *)l2 + entry * entry_size,
                          offset % (UINT64_C(1) << bits));
            word |= word ? owner : 0;
        }
        if (word) {
            map[index] = word;
            laid++;
        }
    }
    return laid;
}

void chain_finish(uint64_t *map, const uint16_t *owners, size_t count)
{
    for (size_t index = 0; index < count; index++)
        if (!map[index])
            map[index] = owners && owners[index] ? (uint64_t)owners[index] << OWNER_SHIFT : ZERO;
}

void chain_owners(const uint64_t *map, uint16_t *owners, size_t count)
{
    for (size_t index = 0; index < count; index++)
        owners[index] = map[index] >> OWNER_SHIFT;
}

size_t chain_run(const uint64_t *map, size_t count, unsigned granule_bits)
{
    if (!count || granule_bits > 21)
        return 0;
    uint64_t step = (map[0] & TAG) == DATA ? UINT64_C(1) << granule_bits : 0;
    size_t length = 1;
    while (length < count && map[length] == map[0] + length * step)
        length++;
    return length;
}
