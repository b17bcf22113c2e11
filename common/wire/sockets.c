/* A socket option for each large frame. uvloop's sockets would take four system calls to set it. */
#include <sys/socket.h>

#include "sockets.h"

bool socket_wake_at(int fd, int count)
{
    return count > 0 && !setsockopt(fd, SOL_SOCKET, SO_RCVLOWAT, &count, sizeof count);
}
