/* Preloaded into a daemon, it holds or fails calls on chosen files. See faulty_disk.py. */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Obeys the order FILE.CALL, if there is one: a FIFO to wait on, or "ERRNO once|always". */
static int fails(int fd, const char *call)
{
    char link[32], file[PATH_MAX] = "", path[2 * PATH_MAX], order[32] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, file, sizeof file - 1) < 0)
        return 0;
    snprintf(path, sizeof path, "%s/%s.%s", getenv("FAULTY_DISK"), basename(file), call);
    int orders = open(path, O_RDONLY);
    if (orders < 0)
        return 0;
    ssize_t length = read(orders, order, sizeof order - 1);
    close(orders);
    if (length <= 0)
        return 0;
    if (strstr(order, "once"))
        unlink(path);
    errno = atoi(order);
    return 1;
}

int fdatasync(int fd)
{
    return fails(fd, "fdatasync") ? -1 : (int)syscall(SYS_fdatasync, fd);
}

ssize_t pread64(int fd, void *data, size_t length, off64_t offset)
{
    return fails(fd, "pread") ? -1 : syscall(SYS_pread64, fd, data, length, offset);
}

ssize_t pwrite64(int fd, const void *data, size_t length, off64_t offset)
{
    return fails(fd, "pwrite") ? -1 : syscall(SYS_pwrite64, fd, data, length, offset);
}

/* Only says what was asked, since most containers lack the capability to grant it. */
int prctl(int option, unsigned long a, unsigned long b, unsigned long c, unsigned long d)
{
    if (getenv("SHOW_PRCTL"))
        fprintf(stderr, "prctl(%d, %lu, %lu, %lu, %lu)\n", option, a, b, c, d);
    return (int)syscall(SYS_prctl, option, a, b, c, d);
}
