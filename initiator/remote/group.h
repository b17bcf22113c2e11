/* Addressing a read of many volumes, for group.py. */
#pragma once

#include "common/wire/routes.h"

/* Widens a table in which routes[n] lies at n << bits. False if a segment is inside none. */
bool group_route(const struct route *routes, size_t count, unsigned bits, const void *table,
                 size_t table_size, void *wide, size_t wide_size);
