/* A socket option, for link.py. */
#pragma once

#include "common/kernels/table.h"

/* A TCP socket counts as readable only with so many bytes, or at its end. False on failure. */
bool socket_wake_at(int fd, int count);
