/*
 * Threads that hand work to each other through bare futex calls, as Go's and Rust's do. The tests link this statically,
 * so that only what works from outside can see it. A case that waits for something that never happens fails by its
 * time limit.
 */
#include "../../interposer/programs/check.h"
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

#define MAX_THREADS 16
/* Unlike AWAIT, this sleeps too seldom for the calling thread to count as one that interacts. */
#define WATCH(condition)     \
	while (!(condition)) \
	usleep(2000)

static cpu_set_t original;
/* Threads in a ring pass a token on. Each ring has a cache line of its own. */
static struct ring {
	int turn, size;
	long laps;
} __attribute__((aligned(64))) rings[MAX_THREADS];
static struct member {
	struct ring *ring;
	int place, tid;
	void (*errand)(void);
} members[MAX_THREADS];
static int member_count, ring_count;

static int is_free(int tid)
{
	cpu_set_t mask = real_mask(tid);
	return CPU_EQUAL(&mask, &original) && real_policy(tid) == SCHED_OTHER;
}

/* Whether `count` members from `first` on are all confined to the same `cpus` CPUs. */
static int share(int first, int count, int cpus)
{
	cpu_set_t mask = real_mask(members[first].tid);
	for (int i = first; i < first + count; i++) {
		cpu_set_t other = real_mask(members[i].tid);
		if (!CPU_EQUAL(&mask, &other))
			return 0;
	}
	return CPU_COUNT(&mask) == cpus;
}

static void *pass_token(void *index)
{
	struct member *me = &members[(intptr_t)index];
	struct ring *ring = me->ring;
	STORE(me->tid, gettid());
	for (;;) {
		for (int turn; (turn = LOAD(ring->turn)) != me->place;)
			syscall(SYS_futex, &ring->turn, FUTEX_WAIT_PRIVATE, turn, NULL);
		void (*errand)(void) = LOAD(me->errand);
		if (errand)
			errand();
		/* Each ring changes its pace now and then, as real work does. */
		for (volatile long work = (ADD(ring->laps, 1) / 64 * 2654435761u >> 8) % 4 * 1500; work > 0; work--)
			;
		STORE(ring->turn, (me->place + 1) % ring->size);
		syscall(SYS_futex, &ring->turn, FUTEX_WAKE_PRIVATE, ring->size);
	}
	return NULL;
}

static void start_ring(int size)
{
	struct ring *ring = &rings[ring_count++];
	if (member_count == 0) {
		original = real_mask(0);
		alarm(80);
	}
	ring->size = size;
	for (int place = 0; place < size; place++, member_count++) {
		members[member_count] = (struct member){.ring = ring, .place = place};
		start(pass_token, member_count);
		WATCH(LOAD(members[member_count].tid));
	}
}

static void *compute(void *tid)
{
	for (STORE(*(int *)tid, gettid());;)
		;
	return NULL;
}

CASE(is_gathered)
{
	start_ring(2);
	WATCH(share(0, 2, 1));
	puts("gathered");
}

CASE(is_batched)
{
	start_ring(2);
	WATCH(share(0, 2, 1) && real_policy(members[0].tid) == SCHED_BATCH && real_policy(members[1].tid) == SCHED_BATCH);
}

CASE(a_compute_thread_stays_free)
{
	static int tid;
	start(compute, (intptr_t)&tid);
	start_ring(2);
	WATCH(share(0, 2, 1) && LOAD(tid));
	for (int i = 0; i < 30; i++, usleep(3000))
		CHECK(is_free(tid) && is_free(0));
}

static int offspring_done;

static void *await_freedom(void *unused)
{
	WATCH(is_free(0));
	ADD(offspring_done, 1);
	return NULL;
}

static void start_offspring(void)
{
	STORE(members[0].errand, NULL);
	start(await_freedom, 0);
	if (fork() == 0) {
		alarm(60);
		together(1, await_freedom);
		await_freedom(NULL);
		_exit(0);
	}
}

CASE(new_threads_and_children_do_not_keep_the_mask)
{
	int status;
	start_ring(2);
	WATCH(share(0, 2, 1));
	STORE(members[0].errand, start_offspring);
	WATCH(LOAD(offspring_done) && wait(&status) > 0);
	CHECK(status == 0);
}

CASE(a_cpu_that_another_process_keeps_busy_is_left)
{
	start_ring(2);
	WATCH(share(0, 2, 1));
	cpu_set_t first = real_mask(members[0].tid), now;
	if (fork() == 0) {
		OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
		/* A brand-new child with this mask would look as if it had inherited it. */
		usleep(200000);
		OK(sched_setaffinity(0, sizeof first, &first));
		compute(&(int){0});
	}
	WATCH((now = real_mask(members[0].tid), share(0, 2, 1) && !CPU_EQUAL(&now, &first)));
}

CASE(killing_the_tuner_frees_the_threads)
{
	start_ring(2);
	WATCH(share(0, 2, 1));
	OK(kill(atoi(getenv("FUTEXD_TUNER")), SIGKILL));
	WATCH(is_free(members[0].tid) && is_free(members[1].tid));
}

CASE(daemonises)
{
	OK(daemon(1, 1));
	is_gathered();
}

/* The filter kills a thread that sets an affinity, as the interposer would to hide a mask from a new thread. */
CASE(is_sandboxed)
{
	struct sock_filter rules[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_sched_setaffinity, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};
	OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, rules}));
	new_threads_and_children_do_not_keep_the_mask();
	puts("gathered");
}

CASE(runs_until_its_input_ends)
{
	start_ring(2);
	puts("ready");
	fflush(stdout);
	getchar();
}

/*
 * Writes a count to the file $COUNT that grows four times as fast in one state as in the other, whatever the real speed
 * is. It runs until two trials of gathering have ended in the slower state, or until it has stayed gathered for 150 checks.
 */
static void count(int step_when_gathered, int step_when_free)
{
	FILE *file = fopen(getenv("COUNT"), "a");
	long total = 0, gatherings = 0, streak = 0;
	start_ring(2);
	for (int was_gathered = 0; streak < 150 && (gatherings < 2 || was_gathered); usleep(2000)) {
		int is_gathered = share(0, 2, 1);
		gatherings += is_gathered && !was_gathered && step_when_free > step_when_gathered;
		streak = is_gathered ? streak + 1 : 0;
		was_gathered = is_gathered;
		fprintf(file, "served %ld\n", total += is_gathered ? step_when_gathered : step_when_free);
		fflush(file);
	}
}

CASE(counts_faster_when_gathered)
{
	count(4, 1);
}

CASE(counts_slower_when_gathered)
{
	count(1, 4);
}

CASE(two_pipelines_get_a_cpu_each)
{
	start_ring(2);
	start_ring(2);
	WATCH(share(0, 2, 1) && share(2, 2, 1) && !share(0, 4, 1));
}

CASE(a_ring_is_tried_on_one_two_and_four_cpus)
{
	start_ring(4);
	alarm(300);
	for (int seen = 0; seen != (1 | 2 | 4); usleep(1000))
		for (int cpus = 1; cpus <= 4; cpus *= 2)
			seen |= share(0, 4, cpus) ? cpus : 0;
}
