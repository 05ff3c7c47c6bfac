/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Remote Core Locking: locks whose critical sections run on a server core.
 *
 * Build with `pkg-config --cflags --libs futexd-rcl`. Every function is
 * thread-safe, and none is async-signal-safe or a cancellation point. One that
 * returns int gives 0 or an error number, unless it says otherwise. Only the
 * pointers that say so may be NULL, and nothing may be destroyed while in use.
 * If memory runs out, the process aborts.
 */
#ifndef FUTEXD_RCL_H
#define FUTEXD_RCL_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct rcl_pool rcl_pool;
typedef struct rcl_lock rcl_lock;
typedef struct rcl_cond rcl_cond;

/* In place of a server's number: sections run on the thread that calls. */
#define RCL_LOCAL (-1)

struct rcl_stats {
	unsigned cpu;			 /* the CPU that the server is pinned to */
	unsigned locks;			 /* the locks that it has now */
	uint64_t requests;		 /* answered without being held up */
	uint64_t departures;		 /* locks that false serialisation moved off it */
	double use_rate;		 /* near 1, it is saturated */
	double false_serialisation_rate; /* the share of passes in which one lock waited for another */
};

/*
 * Starts servers on the fastest cores in the process's affinity. EINVAL if
 * there are fewer CPUs than that, and EAGAIN or ENOMEM at a limit.
 */
int rcl_pool_create(rcl_pool **pool, unsigned servers);
/* The servers stop once the pool's locks are destroyed too. NULL is ignored. */
void rcl_pool_destroy(rcl_pool *pool);
/* A NULL pool is the global one. EINVAL if it has no such server. */
int rcl_pool_stats(const rcl_pool *pool, unsigned server, struct rcl_stats *stats);

/* A NULL pool is the global one: a server for every eight CPUs, or none on one CPU. */
rcl_lock *rcl_lock_create(const rcl_pool *pool);
/* NULL is ignored. */
void rcl_lock_destroy(rcl_lock *lock);

/*
 * Calls section(argument) with the lock held, and returns its result.
 *
 * It usually runs on another thread, and sees that thread's errno, thread-locals
 * and pthread_self(). It may block, spin and run sections of other locks. It must
 * end by returning: not by longjmp, an exception or pthread_exit. After a fork in
 * it, the child may only exec or exit.
 */
void *rcl_run(rcl_lock *lock, void *(*section)(void *), void *argument);

/* Returns the lock's server, or RCL_LOCAL. False serialisation can change it. */
int rcl_lock_server(const rcl_lock *lock);
/* Moves it, even while it is in use. EINVAL if the pool has no such server. */
int rcl_lock_move(rcl_lock *lock, int server);

rcl_cond *rcl_cond_create(void);
/* NULL is ignored. */
void rcl_cond_destroy(rcl_cond *cond);
/* Call these two in a section of `lock`. A wait may end early, so check the condition again. */
void rcl_cond_wait(rcl_cond *cond, rcl_lock *lock);
/* ETIMEDOUT if the time ran out. The lock is held again either way. */
int rcl_cond_wait_for(rcl_cond *cond, rcl_lock *lock, uint64_t nanoseconds);
void rcl_cond_signal(rcl_cond *cond);
void rcl_cond_broadcast(rcl_cond *cond);

#ifdef __cplusplus
}
#endif

#endif
