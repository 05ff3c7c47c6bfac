/*
 * Tests that every kind of wait keeps glibc's semantics, whether the waiter spins or not. A lost wake-up fails a case by
 * its time limit.
 */
#include "check.h"
#include <dlfcn.h>
#include <linux/futex.h>
#include <semaphore.h>

#define ROUNDS (4000 / slowness)
#define THREADS 4

static pthread_cond_t changed = PTHREAD_COND_INITIALIZER, taken = PTHREAD_COND_INITIALIZER;
static long turn, waiting, woken;

/* Waits for a random time of up to about 60 microseconds, so that a waiter is caught both spinning and asleep. */
static void dither(void)
{
	static __thread unsigned seed = 1;
	uint64_t end = __builtin_ia32_rdtsc() + (rand_r(&seed) % 8 == 0 ? rand_r(&seed) % 150000 : 0);
	while (__builtin_ia32_rdtsc() < end)
		;
}

static int has_passed(clockid_t clock, struct timespec time)
{
	struct timespec now = after(clock, 0);
	return now.tv_sec > time.tv_sec || (now.tv_sec == time.tv_sec && now.tv_nsec >= time.tv_nsec);
}

/* The signal is sent after the unlock, and by glibc's own function, as a library with RTLD_DEEPBIND would send it. */
static void *take_turns(void *id)
{
	int (*signal)(pthread_cond_t *) = dlvsym(dlopen("libc.so.6", RTLD_NOW), "pthread_cond_signal", "GLIBC_2.3.2");
	for (long i = 0; i < ROUNDS; i++) {
		LOCK(&mutex);
		while (turn % 2 != (intptr_t)id)
			OK(pthread_cond_wait(id ? &changed : &taken, &mutex));
		turn++;
		UNLOCK(&mutex);
		dither();
		OK(signal(id ? &taken : &changed));
	}
	return NULL;
}

CASE(a_condition_signal_from_anywhere_arrives)
{
	together(2, take_turns);
	CHECK(turn == 2 * ROUNDS);
}

static void *count_wake_ups(void *unused)
{
	LOCK(&mutex);
	while (!turn) {
		waiting++;
		OK(pthread_cond_signal(&taken));
		OK(pthread_cond_wait(&changed, &mutex));
		woken++;
	}
	UNLOCK(&mutex);
	return NULL;
}

CASE(each_signal_wakes_exactly_one_waiter)
{
	pthread_t threads[3] = {start(count_wake_ups, 0), start(count_wake_ups, 0), start(count_wake_ups, 0)};
	LOCK(&mutex);
	for (long sent = 0; sent <= ROUNDS; sent++) {
		while (waiting < 3 + sent)
			OK(pthread_cond_wait(&taken, &mutex));
		CHECK(woken == sent);
		turn = sent == ROUNDS;
		dither();
		OK((turn ? pthread_cond_broadcast : pthread_cond_signal)(&changed));
	}
	UNLOCK(&mutex);
	for (int i = 0; i < 3; i++)
		join(threads[i]);
}

CASE(deadlines_follow_their_clocks_and_bad_ones_are_refused)
{
	pthread_condattr_t attributes;
	pthread_cond_t monotonic;
	struct timespec time, bad = {0, -1}, ancient = {-1, 0};
	sem_t empty;
	together(1, nothing);
	OK(pthread_condattr_init(&attributes));
	OK(pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC));
	OK(pthread_cond_init(&monotonic, &attributes));
	OK(sem_init(&empty, 0, 0));
	LOCK(&mutex);
	errno = EDOM;
	time = after(CLOCK_REALTIME, 3);
	CHECK(pthread_cond_timedwait(&changed, &mutex, &time) == ETIMEDOUT && has_passed(CLOCK_REALTIME, time));
	time = after(CLOCK_MONOTONIC, 3);
	CHECK(pthread_cond_timedwait(&monotonic, &mutex, &time) == ETIMEDOUT && has_passed(CLOCK_MONOTONIC, time));
	time = after(CLOCK_REALTIME, 3);
	CHECK(pthread_cond_clockwait(&monotonic, &mutex, CLOCK_REALTIME, &time) == ETIMEDOUT && has_passed(CLOCK_REALTIME, time));
	CHECK(pthread_cond_timedwait(&changed, &mutex, &bad) == EINVAL);
	CHECK(pthread_cond_timedwait(&changed, &mutex, &ancient) == ETIMEDOUT);
	CHECK(pthread_cond_clockwait(&changed, &mutex, CLOCK_THREAD_CPUTIME_ID, &time) == EINVAL && errno == EDOM);
	UNLOCK(&mutex);
	OK(pthread_mutex_destroy(&mutex));
	OK(pthread_cond_destroy(&changed));
	time = after(CLOCK_MONOTONIC, 3);
	CHECK(sem_clockwait(&empty, CLOCK_MONOTONIC, &time) == -1 && errno == ETIMEDOUT && has_passed(CLOCK_MONOTONIC, time));
	CHECK(sem_timedwait(&empty, &bad) == -1 && errno == EINVAL);
}

/* This tells the test which variant the glibc in use has. */
CASE(the_offset_of_a_condition_variables_flags)
{
	pthread_condattr_t attributes;
	OK(pthread_condattr_init(&attributes) | pthread_condattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
	OK(pthread_cond_init(&changed, &attributes));
	char *flag = memchr(&changed, 1, sizeof changed);
	CHECK(flag);
	printf("%td\n", flag - (char *)&changed);
}

CASE(a_mutex_that_is_not_held_is_refused)
{
	together(1, nothing);
	init_mutex(&mutex, pthread_mutexattr_settype, PTHREAD_MUTEX_ERRORCHECK);
	CHECK(pthread_cond_wait(&changed, &mutex) == EPERM);
}

static pthread_cond_t *element;

static void *wait_for_deletion(void *unused)
{
	LOCK(&mutex);
	pthread_cond_t *mine = element;
	for (waiting++; element == mine;)
		OK(pthread_cond_wait(mine, &mutex));
	UNLOCK(&mutex);
	return NULL;
}

/* POSIX allows this while the waiters are still on their way out. Any later access faults. */
CASE(a_condition_variable_can_be_freed_right_after_a_broadcast)
{
	for (long i = 0; i < ROUNDS / 10; i++, waiting = 0) {
		pthread_cond_t *old = element = map_page(PROT_READ | PROT_WRITE, MAP_PRIVATE);
		pthread_t a = start(wait_for_deletion, 0), b = start(wait_for_deletion, 0);
		while (LOAD(waiting) < 2)
			sched_yield();
		LOCK(&mutex);
		element = NULL;
		OK(pthread_cond_broadcast(old));
		OK(pthread_cond_destroy(old));
		OK(munmap(old, 4096));
		UNLOCK(&mutex);
		join(a), join(b);
	}
}

/* The mutex checks its owner, so this fails unless the cancelled wait has taken it back. */
static void unlock_it(void *lock)
{
	UNLOCK((pthread_mutex_t *)lock);
}

static void *wait_once(void *unused)
{
	LOCK(&mutex);
	pthread_cleanup_push(unlock_it, &mutex);
	waiting++;
	OK(pthread_cond_wait(&changed, &mutex));
	woken++;
	pthread_cleanup_pop(1);
	return NULL;
}

CASE(a_cancelled_waiter_holds_the_mutex_and_takes_no_signal_with_it)
{
	init_mutex(&mutex, pthread_mutexattr_settype, PTHREAD_MUTEX_ERRORCHECK);
	for (long i = 0; i < ROUNDS / 10; i++, waiting = 0) {
		pthread_t victim = start(wait_once, 0), other = start(wait_once, 0);
		while (LOAD(waiting) < 2)
			sched_yield();
		LOCK(&mutex);
		CHECK(pthread_mutex_destroy(&mutex) == EBUSY);
		UNLOCK(&mutex);
		dither();
		OK(pthread_cancel(victim));
		OK(pthread_cond_signal(&changed));
		if (join(victim) != (intptr_t)PTHREAD_CANCELED)
			OK(pthread_cond_signal(&changed));
		join(other);
	}
	OK(pthread_cond_destroy(&changed));
	OK(pthread_mutex_destroy(&mutex));
}

static pthread_barrier_t *barrier;
static long arrivals, serials;

static void *pass_barriers(void *unused)
{
	for (long round = 1; round <= ROUNDS; round++) {
		dither();
		ADD(arrivals, 1);
		ADD(serials, pthread_barrier_wait(barrier) == PTHREAD_BARRIER_SERIAL_THREAD);
		CHECK(LOAD(arrivals) >= round * turn);
	}
	return NULL;
}

CASE(a_barrier_holds_each_round_and_has_one_serial_thread)
{
	barrier = map_page(PROT_READ | PROT_WRITE, MAP_PRIVATE);
	for (turn = 2; turn <= 3; turn++, arrivals = serials = 0) {
		OK(pthread_barrier_init(barrier, NULL, turn));
		/* glibc's counts start anew just below 2^31, which these rounds then cross. */
		unsigned *words = (unsigned *)barrier;
		words[0] = words[1] = words[4] = (0x7fffffff / turn - ROUNDS / 2) * turn;
		together(turn, pass_barriers);
		CHECK(serials == ROUNDS);
		OK(pthread_barrier_destroy(barrier));
	}
}

static void *pass_and_free(void *unused)
{
	if (pthread_barrier_wait(barrier) == PTHREAD_BARRIER_SERIAL_THREAD) {
		OK(pthread_barrier_destroy(barrier));
		OK(munmap(barrier, 4096));
	}
	return NULL;
}

CASE(a_barrier_can_be_freed_by_its_serial_thread)
{
	for (long i = 0; i < ROUNDS / 10; i++) {
		OK(pthread_barrier_init(barrier = map_page(PROT_READ | PROT_WRITE, MAP_PRIVATE), NULL, 2));
		together(2, pass_and_free);
	}
}

CASE(objects_that_processes_share_still_work)
{
	struct {
		pthread_mutex_t lock;
		pthread_cond_t changed;
		pthread_barrier_t barrier;
		sem_t posted;
		long turn;
	} *shared = map_page(PROT_READ | PROT_WRITE, MAP_SHARED);
	pthread_condattr_t condition;
	pthread_barrierattr_t attributes;
	int status;
	init_mutex(&shared->lock, pthread_mutexattr_setpshared, PTHREAD_PROCESS_SHARED);
	OK(pthread_condattr_init(&condition) | pthread_condattr_setpshared(&condition, PTHREAD_PROCESS_SHARED));
	OK(pthread_barrierattr_init(&attributes) | pthread_barrierattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
	OK(pthread_cond_init(&shared->changed, &condition) | pthread_barrier_init(&shared->barrier, &attributes, 2));
	OK(sem_init(&shared->posted, 1, 0));
	int is_child = fork() == 0;
	for (long i = 0; i < ROUNDS / 4; i++) {
		LOCK(&shared->lock);
		while (shared->turn % 2 != is_child)
			OK(pthread_cond_wait(&shared->changed, &shared->lock));
		shared->turn++;
		OK(pthread_cond_signal(&shared->changed));
		UNLOCK(&shared->lock);
		dither();
		pthread_barrier_wait(&shared->barrier);
		OK((is_child ? sem_wait : sem_post)(&shared->posted));
	}
	CHECK(is_child || (wait(&status) > 0 && status == 0));
}

static sem_t semaphores[2];

static void *pass_semaphores(void *id)
{
	for (long i = 0; i < ROUNDS; i++) {
		while (sem_wait(&semaphores[(intptr_t)id]) != 0)
			CHECK(errno == EINTR);
		CHECK(turn++ % 2 == (intptr_t)id);
		dither();
		OK(sem_post(&semaphores[!id]));
	}
	return NULL;
}

CASE(a_semaphore_passes_each_post_once)
{
	OK(sem_init(&semaphores[0], 0, 1) | sem_init(&semaphores[1], 0, 0));
	together(2, pass_semaphores);
}

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static volatile long pair[2];

static void *read_and_write(void *unused)
{
	for (long i = 0; i < 10 * ROUNDS; i++) {
		int writes = i % 4 == 0;
		OK((writes ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&rwlock));
		CHECK(pair[0] == pair[1]);
		for (int half = 0; half < 2 * writes; half++, dither())
			pair[half]++;
		OK(pthread_rwlock_unlock(&rwlock));
	}
	return NULL;
}

CASE(a_writer_excludes_readers_and_cannot_wait_for_itself)
{
	together(THREADS, read_and_write);
	CHECK(pair[0] == THREADS * 10 * ROUNDS / 4);
	OK(pthread_rwlock_wrlock(&rwlock));
	CHECK(pthread_rwlock_wrlock(&rwlock) == EDEADLK && pthread_rwlock_rdlock(&rwlock) == EDEADLK);
}

static int word;

static void *pass_word(void *id)
{
	for (long i = 0; i < ROUNDS; i++) {
		while (LOAD(word) != (intptr_t)id)
			syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, !id, NULL);
		dither();
		STORE(word, !id);
		syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1);
	}
	return NULL;
}

CASE(a_bare_futex_wait_gives_the_kernels_answers)
{
	struct timespec brief = {0, 1000000};
	CHECK(syscall(SYS_futex, map_page(PROT_NONE, MAP_PRIVATE), FUTEX_WAIT_PRIVATE, 0, NULL) == -1 && errno == EFAULT);
	CHECK(syscall(SYS_futex, (char *)&word + 1, FUTEX_WAIT_PRIVATE, 0, NULL) == -1 && errno == EINVAL);
	CHECK(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 1, NULL) == -1 && errno == EAGAIN);
	CHECK(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, &brief) == -1 && errno == ETIMEDOUT);
	together(2, pass_word);
}

static void ignore(int signal, siginfo_t *info, void *context)
{
}

static long items, consumed;

/* Takes items until it is cancelled. An odd thread has time-outs, and ends at the first so as not to hide a lost wake-up. */
static void *consume(void *id)
{
	LOCK(&mutex);
	pthread_cleanup_push(unlock_it, &mutex);
	for (;;) {
		struct timespec soon = after(CLOCK_REALTIME, 1);
		if (items > 0) {
			items--, consumed++;
			OK(pthread_cond_signal(&taken));
		} else if ((intptr_t)id % 2 == 0) {
			OK(pthread_cond_wait(&changed, &mutex));
		} else if (pthread_cond_timedwait(&changed, &mutex, &soon) == ETIMEDOUT) {
			break;
		}
	}
	pthread_cleanup_pop(1);
	return NULL;
}

/* Produces items under signals, time-outs and cancellation, for $SOAK_SECONDS if that is set. Then it runs the other hand-offs. */
CASE(no_wake_up_is_lost_under_signals_and_cancellation)
{
	struct timespec end = after(CLOCK_MONOTONIC, getenv("SOAK_SECONDS") ? 1000 * atol(getenv("SOAK_SECONDS")) : 200);
	pthread_t threads[THREADS];
	long produced = 0;
	handle(SIGUSR1, ignore, 0);
	init_mutex(&mutex, pthread_mutexattr_settype, PTHREAD_MUTEX_ERRORCHECK);
	for (int i = 0; i < THREADS; i++)
		threads[i] = start(consume, i);
	for (unsigned seed = 7; !has_passed(CLOCK_MONOTONIC, end); produced++) {
		int victim = rand_r(&seed) % THREADS, action = rand_r(&seed) % 32;
		LOCK(&mutex);
		items++;
		UNLOCK(&mutex);
		OK((action == 0 ? pthread_cond_broadcast : pthread_cond_signal)(&changed));
		/* Thread 0 is never cancelled, so that an item always has a consumer. */
		if (action == 1 && victim != 0) {
			pthread_cancel(threads[victim]);
			join(threads[victim]);
			threads[victim] = start(consume, victim);
		} else if (action < 8) {
			pthread_kill(threads[victim], SIGUSR1);
		}
		LOCK(&mutex);
		while (items > 0)
			OK(pthread_cond_wait(&taken, &mutex));
		UNLOCK(&mutex);
		dither();
	}
	CHECK(consumed == produced);
	a_semaphore_passes_each_post_once();
	a_barrier_holds_each_round_and_has_one_serial_thread();
	a_writer_excludes_readers_and_cannot_wait_for_itself();
	together(2, pass_word);
}
