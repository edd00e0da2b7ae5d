/* Preloaded into each rank, so that a long wait costs no processor time.
 *
 * MPI waits by polling and yielding, which takes a full share of a core from the rank that works.
 * MPICH's own remedy sleeps at every poll, which doubles the time of a parallel solve. */

#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* In nanoseconds. A longer gap between two yields was work, and so ends a wait. */
enum { GAP = 10000, PATIENCE = 10000000, LONGEST_SLEEP = 2000000 };

static long long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

int sched_yield(void) {
    static _Thread_local long long began, left;
    long long entered = now();
    if (entered - left > GAP)
        began = entered;
    long long nap = (entered - began) / 8;
    if (entered - began < PATIENCE)
        syscall(SYS_sched_yield);
    else
        nanosleep(&(struct timespec){0, nap < LONGEST_SLEEP ? nap : LONGEST_SLEEP}, NULL);
    left = now();
    return 0;
}
