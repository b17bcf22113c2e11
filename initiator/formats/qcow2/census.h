/* Counting an image's references, for check_census.py and check.py. */
#pragma once

#include "common/kernels/table.h"

/* A reference is one word: cluster << CLUSTER_SHIFT | weight << WEIGHT_SHIFT | role. */
enum { CENSUS_WEIGHT_SHIFT = 2, CENSUS_CLUSTER_SHIFT = 22 };
enum { CENSUS_PLAIN, CENSUS_TABLE, CENSUS_SOLE, CENSUS_SHARED };

struct census_scan {
    unsigned cluster_bits;
    bool extended, zero_flag;
    uint64_t file_size;
    bool active;
    uint32_t weight;
    size_t count; /* of the references that the last call has made */
    uint64_t end; /* raised to lie past each of their clusters */
};

/* Makes the references of L2 entries, and returns how many bytes of `l2` it has dealt with. It
 * stops at an entry that is anything but plainly valid, or with room for fewer than three more. */
size_t census_scan(struct census_scan *scan, const void *l2, size_t l2_size, uint64_t *references,
                   size_t room);

/* Orders references by cluster >> window_bits. All clusters are below `end`. False if there is no
 * memory for a second copy of them. */
bool census_sort(uint64_t *references, size_t count, unsigned window_bits, uint64_t end);

/* What may be wrong with a cluster. */
enum {
    CENSUS_FREED = 1,      /* it has a refcount, and no reference */
    CENSUS_UNDERCOUNT = 2, /* its refcount is too low */
    CENSUS_OVERFLOW = 4,   /* no refcount could be high enough */
    CENSUS_CROWDED = 8,    /* it holds a table and something else */
    CENSUS_MISFLAGGED = 16, /* an entry's flag contradicts its refcount */
    CENSUS_NOT_SOLE = 32,   /* an entry's flag must be cleared, once the refcount is right */
    CENSUS_NOT_SHARED = 64, /* or set */
};

struct census_window {
    uint64_t first;
    size_t clusters;
    unsigned refcount_order;
    /* Each of these is filled in for every cluster. */
    uint64_t *stored, *wanted;
    uint8_t *faults;
    /* And these are set. `mismatches` counts undercounts and misflagged entries. */
    uint64_t leaks, mismatches;
    unsigned all_faults;
    bool differs;
};

/* Compares the refcounts at `counts` with the references, and replaces them with what they should
 * be. False if a reference lies outside the window, or `counts` is too short for it. */
bool census_compare(struct census_window *window, const uint64_t *references, size_t count,
                    void *counts, size_t counts_size);
