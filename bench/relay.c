/* A TCP relay on loopback that behaves like a long, narrow link.
 *
 *     relay LISTEN_PORT SERVER_PORT ONE_WAY_MICROSECONDS BITS_PER_SECOND
 *
 * Each direction is one wire that all connections share. A chunk occupies the wire for its length
 * at the given rate, and is delivered one delay after its last bit has left.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <poll.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define SECOND 1000000000
#define CHUNK 32768 /* a quarter of a millisecond at 1 Gbit/s */
#define QUEUE 128   /* many times what such a link holds; a full queue stops the sender */

struct flow {
    int from, to, direction;
    unsigned head, tail;
    struct chunk {
        int64_t due;
        ssize_t length;
        char data[CHUNK];
    } queue[QUEUE];
};

static int64_t delay, rate, wire_free_at[2];
static pthread_mutex_t wires = PTHREAD_MUTEX_INITIALIZER;

static int64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (int64_t)time.tv_sec * SECOND + time.tv_nsec;
}

static int64_t arrival(int direction, int64_t length)
{
    pthread_mutex_lock(&wires);
    int64_t time = now(), *free_at = &wire_free_at[direction];
    time = *free_at = (*free_at > time ? *free_at : time) + length * 8 * SECOND / rate;
    pthread_mutex_unlock(&wires);
    return time + delay;
}

static void *pump(void *argument)
{
    struct flow *flow = argument;
    int open = 1;
    while (open || flow->head != flow->tail) {
        struct chunk *next = &flow->queue[flow->head % QUEUE];
        int64_t wait = flow->head == flow->tail ? SECOND : next->due - now();
        if (wait <= 0) {
            if (send(flow->to, next->data, next->length, MSG_NOSIGNAL) != next->length)
                break;
            flow->head++;
            continue;
        }
        int room = open && flow->tail - flow->head < QUEUE;
        struct pollfd input = {.fd = room ? flow->from : -1, .events = POLLIN};
        if (ppoll(&input, 1, &(struct timespec){wait / SECOND, wait % SECOND}, NULL) <= 0)
            continue;
        struct chunk *last = &flow->queue[flow->tail % QUEUE];
        last->length = read(flow->from, last->data, CHUNK);
        if ((open = last->length > 0)) {
            last->due = arrival(flow->direction, last->length);
            flow->tail++;
        }
    }
    shutdown(flow->to, SHUT_WR);
    close(flow->from);
    close(flow->to);
    free(flow);
    return NULL;
}

static void start_flow(int from, int to, int direction)
{
    pthread_t thread;
    struct flow *flow = calloc(1, sizeof *flow);
    if (!flow)
        err(1, "calloc");
    flow->from = dup(from);
    flow->to = dup(to);
    flow->direction = direction;
    setsockopt(to, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    if (pthread_create(&thread, NULL, pump, flow) || pthread_detach(thread))
        errx(1, "cannot start a thread");
}

static struct sockaddr_in loopback(const char *port)
{
    return (struct sockaddr_in){.sin_family = AF_INET,
                                .sin_port = htons(atoi(port)),
                                .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

int main(int argc, char **argv)
{
    if (argc != 5 || (delay = atoll(argv[3]) * 1000) < 0 || (rate = atoll(argv[4])) <= 0)
        errx(2, "usage: relay LISTEN_PORT SERVER_PORT ONE_WAY_MICROSECONDS BITS_PER_SECOND");
    prctl(PR_SET_TIMERSLACK, 1); /* the default would add 50 microseconds each way */
    struct sockaddr_in here = loopback(argv[1]), there = loopback(argv[2]);
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (bind(listener, (struct sockaddr *)&here, sizeof here) || listen(listener, 64))
        err(1, "listen");
    for (;;) {
        int client = accept(listener, NULL, NULL), server = socket(AF_INET, SOCK_STREAM, 0);
        if (client < 0 || connect(server, (struct sockaddr *)&there, sizeof there))
            err(1, "connect");
        start_flow(client, server, 0);
        start_flow(server, client, 1);
        close(client);
        close(server);
    }
}
