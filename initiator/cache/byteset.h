/* A set of the bytes of one page. Most sets are empty, full or one run, which the outline says
 * alone. Only the others take a bit for each byte, so the rest never touch that memory. */
#pragma once

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "common/kernels/table.h"

enum { PAGE = 4096, WORDS = PAGE / 64 };

enum coverage { NONE, RUN, BITS, ALL };

struct outline {
    uint16_t start, end; /* of a RUN */
    uint8_t state;
};

struct byteset {
    struct outline *outline;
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
    struct outline outline = *set.outline;
    if (outline.state == BITS)
        return set.words[index];
    if (outline.state == RUN && outline.start < index * 64 + 64 && index * 64 < outline.end)
        return word_mask(index, outline.start, outline.end);
    return outline.state == ALL ? UINT64_MAX : 0;
}

/* Spells the set out in its words, for a caller that will change them. */
static inline void byteset_expand(struct byteset set)
{
    struct outline outline = *set.outline;
    if (outline.state != BITS)
        memset(set.words, outline.state == ALL ? 0xff : 0, WORDS * sizeof *set.words);
    if (outline.state == RUN)
        for (size_t index = outline.start / 64; index * 64 < outline.end; index++)
            set.words[index] = word_mask(index, outline.start, outline.end);
    set.outline->state = BITS;
}

static inline void byteset_shrink(struct byteset set)
{
    uint64_t any = 0, all = UINT64_MAX;
    for (size_t index = 0; index < WORDS; index++) {
        any |= set.words[index];
        all &= set.words[index];
    }
    set.outline->state = !any ? NONE : all == UINT64_MAX ? ALL : BITS;
}

/* Puts the bytes of [start, end) into the set, or takes them out. */
static inline void byteset_assign(struct byteset set, size_t start, size_t end, bool member)
{
    struct outline *outline = set.outline;
    enum coverage goal = member ? ALL : NONE;
    if (start == end)
        return;
    if (member && outline->state == RUN && start <= outline->end && outline->start <= end) {
        start = least(start, outline->start);
        end = end > outline->end ? end : outline->end;
        outline->state = NONE;
    }
    if (outline->state == goal || end - start == PAGE) {
        outline->state = goal;
        return;
    }
    if (outline->state == NONE) {
        *outline = (struct outline){start, end, RUN};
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
    struct outline outline = *set.outline;
    if (outline.state == RUN) {
        if (member == (outline.start <= start && start < outline.end))
            return start;
        return member ? (start < outline.start ? least(outline.start, end) : end)
                      : least(outline.end, end);
    }
    if (outline.state != BITS)
        return (outline.state == ALL) == member ? start : end;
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
#ifdef __SSE2__
    for (; at + 16 <= count; at += 16) {
        __m128i left = _mm_loadu_si128((const void *)(a + at));
        __m128i right = _mm_loadu_si128((const void *)(b + at));
        bits |= (uint64_t)(_mm_movemask_epi8(_mm_cmpeq_epi8(left, right)) ^ 0xffff) << at;
    }
#endif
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
