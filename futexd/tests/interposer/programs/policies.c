/* Programs whose behaviour under a policy the tests read from `run --stats`. */
#include "check.h"

#include <x86intrin.h>

static void compute(unsigned long cycles)
{
	for (unsigned long begin = __rdtsc(); __rdtsc() - begin < cycles;)
		;
}

static pthread_mutex_t own[2][16];
static int is_over;

/* The first mutex is fought over until one of its sections is on a server. The other never is. */
static void *contend(void *id)
{
	while (!LOAD(is_over)) {
		LOCK(&mutex);
		if (on_server())
			STORE(is_over, 1);
		compute(500);
		UNLOCK(&mutex);
		LOCK(own[(intptr_t)id]);
		CHECK(!on_server());
		UNLOCK(own[(intptr_t)id]);
	}
	return NULL;
}

CASE(one_hot_lock)
{
	together(2, contend);
}

static long total;

static void *count(void *unused)
{
	long mine = 0;
	for (; !LOAD(is_over); mine++) {
		LOCK(&mutex);
		total++;
		UNLOCK(&mutex);
	}
	return (void *)mine;
}

/* No update is lost while the remedies come and go. */
CASE(contention_until_stopped)
{
	pthread_t threads[5];
	long sum = 0;
	for (int i = 0; i < 5; i++)
		threads[i] = start(count, i);
	while (access(getenv("STOP"), F_OK) != 0)
		usleep(100000);
	STORE(is_over, 1);
	for (int i = 0; i < 5; i++)
		sum += join(threads[i]);
	CHECK(sum == total);
}

static void *keep_to_myself(void *id)
{
	for (long i = 0; i < 100000 / slowness; i++) {
		LOCK(own[(intptr_t)id % 2] + (intptr_t)id);
		compute(2000);
		UNLOCK(own[(intptr_t)id % 2] + (intptr_t)id);
	}
	return NULL;
}

CASE(unrelated_locks)
{
	together(6, keep_to_myself);
}

/* It takes the mutex again before a sleeper can wake, so under glibc the other thread may wait for ever. */
static void *hog(void *unused)
{
	while (!LOAD(is_over)) {
		LOCK(&mutex);
		compute(300000);
		UNLOCK(&mutex);
	}
	return NULL;
}

CASE(a_hog_and_a_waiter)
{
	pthread_t thread = start(hog, 0);
	for (int i = 0; i < 50; i++) {
		usleep(1000);
		LOCK(&mutex);
		UNLOCK(&mutex);
	}
	STORE(is_over, 1);
	join(thread);
}

pthread_mutex_t mostly_held = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP, often_held, waited_on;

__attribute__((noipa)) static void take_from_heap(pthread_mutex_t *lock)
{
	LOCK(lock);
	UNLOCK(lock);
}

/* The shares are 90% and 40%. Nothing but sleeps takes time, so a busy machine stretches them alike. */
static void *hold(void *id)
{
	pthread_mutex_t *lock = id ? &often_held : &mostly_held;
	for (int i = 0; i < 20; i++) {
		LOCK(lock);
		if (!id) {
			LOCK(lock);
			UNLOCK(lock);
		}
		usleep(id ? 8000 : 18000);
		UNLOCK(lock);
		usleep(id ? 12000 : 2000);
	}
	return NULL;
}

CASE(known_shares)
{
	pthread_cond_t never = PTHREAD_COND_INITIALIZER;
	struct timespec soon = after(CLOCK_REALTIME, 200);
	take_from_heap(calloc(1, sizeof(pthread_mutex_t)));
	OK(pthread_mutex_trylock(&waited_on));
	pthread_cond_timedwait(&never, &waited_on, &soon);
	UNLOCK(&waited_on);
	together(2, hold);
}
