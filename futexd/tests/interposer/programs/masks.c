/*
 * Tests that affinity overrides work and stay hidden. Run it under `--backend affinity --always`, or `--policy batch`.
 * A case that waits for something that never happens fails by its time limit.
 */
#include "check.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <threads.h>

#define WORKERS 4

static cpu_set_t original;
static struct {
	pthread_mutex_t *lock;
	pthread_t thread;
	int tid, rests;
} workers[WORKERS];

static int has(int tid, const cpu_set_t *wanted)
{
	cpu_set_t mask = real_mask(tid);
	return CPU_EQUAL(&mask, wanted);
}

static int is_free(int tid)
{
	return has(tid, &original) && real_policy(tid) == SCHED_OTHER;
}

static void contend(pthread_mutex_t *lock)
{
	for (int i = 0; i < 1000; i++) {
		LOCK(lock);
		UNLOCK(lock);
	}
}

static void *work(void *argument)
{
	intptr_t index = (intptr_t)argument;
	STORE(workers[index].tid, gettid());
	for (;;)
		if (!LOAD(workers[index].rests))
			contend(workers[index].lock);
	return NULL;
}

static int start_worker(int index, pthread_mutex_t *lock)
{
	if (CPU_COUNT(&original) == 0)
		original = real_mask(0);
	workers[index].lock = lock;
	workers[index].thread = start(work, index);
	AWAIT(LOAD(workers[index].tid));
	return workers[index].tid;
}

/* Contends until the calling thread has been gathered. */
static void contend_until_gathered(void)
{
	if (!workers[0].tid)
		start_worker(0, &mutex);
	while (is_free(0))
		contend(&mutex);
}

static int are_together(int a, int b)
{
	cpu_set_t mask = real_mask(a);
	return CPU_COUNT(&mask) == 1 && has(b, &mask) && real_policy(a) == GATHERED_POLICY;
}

CASE(threads_of_one_lock_are_gathered_and_others_stay_free)
{
	static pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
	int loner = start_worker(2, &own), a = start_worker(0, &mutex), b = start_worker(1, &mutex);
	while (!are_together(a, b))
		usleep(1000);
	for (int i = 0; i < 20; i++) {
		usleep(2000);
		CHECK(is_free(loner) && is_free(0));
	}
}

CASE(unrelated_locks_get_different_cpus)
{
	static pthread_mutex_t other = PTHREAD_MUTEX_INITIALIZER;
	int a = start_worker(0, &mutex), b = start_worker(1, &mutex), c = start_worker(2, &other), d = start_worker(3, &other);
	AWAIT(are_together(a, b) && are_together(c, d) && !are_together(a, c));
}

CASE(unrelated_processes_get_different_cpus)
{
	int *theirs = map_page(PROT_READ | PROT_WRITE, MAP_SHARED);
	pid_t child = fork();
	int a = start_worker(0, &mutex), b = start_worker(1, &mutex);
	if (child == 0) {
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		STORE(theirs[1], b);
		STORE(theirs[0], a);
		pause();
	}
	AWAIT(LOAD(theirs[0]) && are_together(a, b) && are_together(theirs[0], theirs[1]) && !are_together(a, theirs[0]));
}

CASE(a_thread_that_turns_to_other_work_is_freed)
{
	int a = start_worker(0, &mutex), b = start_worker(1, &mutex), c = start_worker(2, &mutex);
	AWAIT(are_together(a, b) && are_together(a, c));
	STORE(workers[2].rests, 1);
	AWAIT(are_together(a, b) && is_free(c));
	STORE(workers[0].rests, 1);
	STORE(workers[1].rests, 1);
	AWAIT(is_free(a) && is_free(b));
}

#define SEES_THE_ORIGINAL(call)                      \
	do {                                         \
		contend_until_gathered();                           \
		AWAIT(!is_free(workers[0].tid) || (contend(&mutex), 0)); \
		CPU_ZERO(&mask);                     \
		CHECK((call) >= 0);                  \
		CHECK(CPU_EQUAL(&mask, &original));  \
	} while (0)

CASE(the_program_sees_its_original_mask)
{
	cpu_set_t mask;
	pthread_attr_t attributes;
	SEES_THE_ORIGINAL(sched_getaffinity(0, sizeof mask, &mask));
	SEES_THE_ORIGINAL(sched_getaffinity(workers[0].tid, sizeof mask, &mask));
	SEES_THE_ORIGINAL(syscall(SYS_sched_getaffinity, 0, sizeof mask, &mask));
	SEES_THE_ORIGINAL(pthread_getaffinity_np(workers[0].thread, sizeof mask, &mask));
	SEES_THE_ORIGINAL(pthread_getattr_np(pthread_self(), &attributes) +
			  pthread_attr_getaffinity_np(&attributes, sizeof mask, &mask));
}

static void contend_until_batched(void)
{
	do
		contend_until_gathered();
	while (real_policy(0) != GATHERED_POLICY);
}

CASE(the_program_sees_and_keeps_its_own_policy)
{
	struct sched_param parameters = {0};
	unsigned attributes[14] = {0};
	int policy;
	contend_until_batched();
	CHECK(sched_getscheduler(0) == SCHED_OTHER);
	contend_until_batched();
	CHECK(pthread_getschedparam(pthread_self(), &policy, &parameters) == 0 && policy == SCHED_OTHER);
	contend_until_batched();
	CHECK(syscall(SYS_sched_getattr, 0, attributes, sizeof attributes, 0) == 0 && attributes[1] == SCHED_OTHER);
	contend_until_batched();
	OK(sched_setscheduler(0, SCHED_BATCH, &parameters));
	while (has(0, &original))
		contend(&mutex);
	CHECK(sched_getscheduler(0) == SCHED_BATCH);
}

static void *report(void *unused)
{
	return (void *)(intptr_t)is_free(0);
}

static int report_c11(void *unused)
{
	return is_free(0);
}

static void succeeds(pid_t child)
{
	int status;
	CHECK(waitpid(child, &status, 0) == child && status == 0);
}

CASE(new_threads_and_children_get_the_original_mask)
{
	char script[64], *words[] = {"sh", "-c", script, NULL};
	pid_t child;
	thrd_t thread;
	int result;
	contend_until_gathered();
	sprintf(script, "test $(nproc) = %d", CPU_COUNT(&original));
	CHECK(together(1, report));
	contend_until_gathered();
	CHECK(thrd_create(&thread, report_c11, NULL) == thrd_success && thrd_join(thread, &result) == thrd_success && result);
	contend_until_gathered();
	if ((child = fork()) == 0)
		_exit(!is_free(0));
	succeeds(child);
	contend_until_gathered();
	if ((child = vfork()) == 0)
		_exit(execvp("sh", words));
	succeeds(child);
	contend_until_gathered();
	OK(posix_spawnp(&child, "sh", NULL, NULL, words, environ));
	succeeds(child);
	contend_until_gathered();
	OK(system(script));
	contend_until_gathered();
	OK(pclose(popen(script, "r")));
	contend_until_gathered();
	CHECK(execlp("sh", "sh", "-c", script, "a", "b", "c", "on the stack", NULL) == 0);
}

/* This holds even if the program sets the very mask that futexd had chosen. */
CASE(a_mask_that_the_program_sets_is_never_widened)
{
	int a = start_worker(0, &mutex), b = start_worker(1, &mutex), c = start_worker(2, &mutex);
	AWAIT(are_together(a, b) && are_together(a, c));
	cpu_set_t domain = real_mask(a), elsewhere;
	CPU_XOR(&elsewhere, &original, &domain);
	if (CPU_COUNT(&elsewhere) == 0)
		elsewhere = domain;
	OK(pthread_setaffinity_np(workers[0].thread, sizeof domain, &domain));
	OK(sched_setaffinity(b, sizeof elsewhere, &elsewhere));
	usleep(50000);
	for (int i = 0; i < 3; i++)
		STORE(workers[i].rests, 1);
	AWAIT(is_free(c));
	usleep(50000);
	CHECK(has(a, &domain) && has(b, &elsewhere));
}

/* The interposer must stop restoring masks, which would kill the process. Gathering goes on from outside. */
CASE(a_seccomp_filter_ends_hiding)
{
	cpu_set_t mask;
	struct sock_filter rules[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_sched_setaffinity, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};
	contend_until_gathered();
	OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, rules}));
	int later = start_worker(1, &mutex);
	for (int i = 0; i < 2000 / slowness || is_free(0) || is_free(later); i++) {
		contend(&mutex);
		OK(sched_getaffinity(0, sizeof mask, &mask));
	}
}

CASE(killing_futexd_frees_the_threads)
{
	int a = start_worker(0, &mutex), b = start_worker(1, &mutex);
	AWAIT(are_together(a, b));
	OK(kill(atoi(getenv("FUTEXD_TUNER")), SIGKILL));
	AWAIT(is_free(a) && is_free(b));
}

/* The test reads the printed line, since nothing is left to pass the status on. */
CASE(a_child_that_outlives_the_command_is_tuned_until_futexd_stops)
{
	int *ready = map_page(PROT_READ | PROT_WRITE, MAP_SHARED);
	if (fork() != 0) {
		AWAIT(LOAD(*ready));
		return;
	}
	int a = start_worker(0, &mutex), b = start_worker(1, &mutex);
	alarm(60);
	AWAIT(are_together(a, b));
	pid_t parent = getppid();
	STORE(*ready, 1);
	AWAIT(getppid() != parent);
	usleep(100000);
	AWAIT(are_together(a, b));
	OK(kill(atoi(getenv("FUTEXD_TUNER")), SIGTERM));
	AWAIT(is_free(a) && is_free(b));
	puts("freed");
}
