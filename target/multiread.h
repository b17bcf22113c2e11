/* Carrying out a read of many volumes, for multiread.py. */
#pragma once

#include "common/wire/routes.h"

/* Reads from routes[handle] each segment whose byte of `done` is clear, and sets the byte if that
 * worked; without `wait`, only from the page cache. Returns how many are still not done, or -1 if
 * a segment is empty or the sizes disagree. */
ssize_t multiread(const struct route *routes, size_t count, const void *wide, size_t wide_size,
                  void *data, size_t data_size, void *done, size_t done_size, bool wait);
