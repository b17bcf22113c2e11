/* Kills this process just before its nth system call that may change something.
 *
 * The kernel shows every call of every later thread to a watcher. What is not known to be harmless
 * counts, so code that takes up a new call cannot slip past. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/fs.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static const int HARMLESS[] = {
    SYS_read, SYS_pread64, SYS_preadv, SYS_preadv2, SYS_lseek, SYS_fadvise64, SYS_getdents64,
    SYS_fstat, SYS_newfstatat, SYS_statx, SYS_fstatfs, SYS_readlinkat, SYS_getcwd, SYS_fcntl,
    SYS_flistxattr, SYS_llistxattr, SYS_lgetxattr, SYS_close, SYS_flock, SYS_futex, SYS_mmap,
    SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_brk, SYS_clone, SYS_clone3, SYS_rseq,
    SYS_set_robust_list, SYS_rt_sigprocmask, SYS_rt_sigaction, SYS_getrandom, SYS_gettid,
    SYS_getpid, SYS_geteuid, SYS_sched_yield, SYS_sched_getaffinity, SYS_exit, SYS_epoll_pwait, SYS_epoll_ctl,
};

static _Atomic int listener = -1;

static bool may_change(const struct seccomp_data *call)
{
    for (size_t i = 0; i < sizeof HARMLESS / sizeof *HARMLESS; i++)
        if (call->nr == HARMLESS[i])
            return false;
    if (call->nr == SYS_openat)
        return call->args[2] & (O_CREAT | O_TRUNC);
    if (call->nr == SYS_openat2) /* Its flags come first in the structure. */
        return *(unsigned long long *)call->args[2] & (O_CREAT | O_TRUNC);
    return call->nr != SYS_ioctl || (unsigned)call->args[1] == FICLONE;
}

static void *watch(void *nth)
{
    while (listener < 0)
        sched_yield();
    for (long left = (long)nth;;) {
        struct seccomp_notif seen = {0};
        if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &seen))
            continue;
        if (may_change(&seen.data) && !--left)
            kill(getpid(), SIGKILL);
        struct seccomp_notif_resp go = {.id = seen.id, .flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE};
        ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &go);
    }
    return NULL;
}

bool crash_at(long nth)
{
    pthread_t watcher;
    struct sock_filter all = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_USER_NOTIF);
    struct sock_fprog filter = {1, &all};
    if (pthread_create(&watcher, NULL, watch, (void *)nth) ||
        prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
        return false;
    listener =
        syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &filter);
    return listener >= 0;
}
