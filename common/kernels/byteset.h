/* A set of the bytes of one page: a bit each. Most sets are empty or full, which `state` says
 * alone, so that the bits of such pages are never touched and take no memory. */
#pragma once

#include "table.h"

enum { PAGE = 4096, WORDS = PAGE / 64 };

enum coverage { NONE, SOME, ALL };

struct byteset {
    uint8_t *state;
    uint64_t *words;
};

/* The bits of word `index` that stand for bytes in [start, end), which must reach that word. */
static inline uint64_t word_mask(size_t index, size_t start, size_t end)
{
    uint64_t mask = UINT64_MAX;
    if (start > index * 64)
        mask <<= start % 64;
    if (end < index * 64 + 64)
        mask &= (UINT64_C(1) << end % 64) - 1;
    return mask;
}

static inline uint64_t byteset_word(struct byteset set, size_t index)
{
    return *set.state == SOME ? set.words[index] : *set.state == ALL ? UINT64_MAX : 0;
}

/* Spells the set out in its words, for a caller that will change them. */
static inline void byteset_expand(struct byteset set)
{
    if (*set.state != SOME)
        memset(set.words, *set.state == ALL ? 0xff : 0, WORDS * sizeof *set.words);
    *set.state = SOME;
}

static inline void byteset_shrink(struct byteset set)
{
    uint64_t any = 0, all = UINT64_MAX;
    for (size_t index = 0; index < WORDS; index++) {
        any |= set.words[index];
        all &= set.words[index];
    }
    *set.state = !any ? NONE : all == UINT64_MAX ? ALL : SOME;
}

/* Puts the bytes of [start, end) into the set, or takes them out. */
static inline void byteset_assign(struct byteset set, size_t start, size_t end, bool member)
{
    enum coverage goal = member ? ALL : NONE;
    if (*set.state == goal || end - start == PAGE) {
        *set.state = goal;
        return;
    }
    byteset_expand(set);
    for (size_t index = start / 64; index * 64 < end; index++) {
        uint64_t mask = word_mask(index, start, end);
        set.words[index] = member ? set.words[index] | mask : set.words[index] & ~mask;
    }
    byteset_shrink(set);
}

/* The first byte in [start, end) that is in the set, or that is not; `end` if there is none. */
static inline size_t byteset_find(struct byteset set, size_t start, size_t end, bool member)
{
    if (*set.state != SOME)
        return (*set.state == ALL) == member ? start : end;
    for (size_t index = start / 64; index * 64 < end; index++) {
        uint64_t word = member ? set.words[index] : ~set.words[index];
        if ((word &= word_mask(index, start, end)))
            return index * 64 + __builtin_ctzll(word);
    }
    return end;
}

static inline bool byteset_covers(struct byteset set, size_t start, size_t end)
{
    return byteset_find(set, start, end, false) == end;
}

/* A bit for each of up to 64 bytes, set where `a` and `b` differ. */
static inline uint64_t differing(const uint8_t *a, const uint8_t *b, size_t count)
{
    const uint64_t low7 = UINT64_C(0x7f7f7f7f7f7f7f7f);
    uint64_t bits = 0;
    size_t at = 0;
    for (; at + 8 <= count; at += 8) {
        uint64_t left, right;
        memcpy(&left, a + at, 8);
        memcpy(&right, b + at, 8);
        uint64_t change = le64toh(left ^ right);
        /* Carry each non-zero byte into its top bit, then gather the eight top bits. */
        uint64_t tops = (((change & low7) + low7) | change) & ~low7;
        bits |= ((tops >> 7) * UINT64_C(0x0102040810204080) >> 56) << at;
    }
    for (; at < count; at++)
        bits |= (uint64_t)(a[at] != b[at]) << at;
    return bits;
}
