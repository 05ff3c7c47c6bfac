/*
 * Helpers for the test programs. Each program is a list of cases: it runs the named one, or prints all the names.
 * A case must pass under plain glibc too. With DELEGATING set, it also requires its sections to be on a server.
 */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition)                                                               \
	do {                                                                           \
		if (!(condition)) {                                                    \
			fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition); \
			_exit(1);                                                      \
		}                                                                      \
	} while (0)
#define OK(call) CHECK((call) == 0)
#define LOCK(mutex) OK(pthread_mutex_lock(mutex))
#define UNLOCK(mutex) OK(pthread_mutex_unlock(mutex))
#define LOAD(variable) __atomic_load_n(&(variable), __ATOMIC_SEQ_CST)
#define STORE(variable, value) __atomic_store_n(&(variable), value, __ATOMIC_SEQ_CST)
#define ADD(variable, amount) __atomic_add_fetch(&(variable), amount, __ATOMIC_SEQ_CST)
#define AWAIT(condition)     \
	while (!(condition)) \
	usleep(100)

static int delegating;
/* The divisor of a case's counts. It is above 1 in an emulated guest. */
static long slowness = 1;
__attribute__((unused)) static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

/*
 * Returns whether a server is running the caller. Only a server has a GS base. A system call could not tell,
 * since the section would return to its client first.
 */
static inline int on_server(void)
{
	uintptr_t base = 0;
	if (delegating)
		__asm__ volatile("rdgsbase %0" : "=r"(base) : : "memory");
	return base != 0;
}

/* Takes `lock`. When delegating, it retries until it is on a server, or until the time limit fails the case. */
static inline void enter(pthread_mutex_t *lock)
{
	LOCK(lock);
	while (delegating && !on_server()) {
		UNLOCK(lock);
		usleep(100);
		LOCK(lock);
	}
}

static inline void init_mutex(pthread_mutex_t *lock, int (*set)(pthread_mutexattr_t *, int), int value)
{
	pthread_mutexattr_t attributes;
	OK(pthread_mutexattr_init(&attributes));
	OK(set(&attributes, value));
	OK(pthread_mutex_init(lock, &attributes));
}

static inline pthread_t start(void *(*routine)(void *), intptr_t argument)
{
	pthread_t thread;
	pthread_attr_t attributes;
	OK(pthread_attr_init(&attributes));
	OK(pthread_attr_setstacksize(&attributes, 256 << 10));
	OK(pthread_create(&thread, &attributes, routine, (void *)argument));
	return thread;
}

static inline intptr_t join(pthread_t thread)
{
	void *result;
	OK(pthread_join(thread, &result));
	return (intptr_t)result;
}

/* Runs `routine` on `count` threads, numbered from 0, and returns the sum of their results. */
static inline intptr_t together(int count, void *(*routine)(void *))
{
	pthread_t threads[count];
	intptr_t sum = 0;
	for (int i = 0; i < count; i++)
		threads[i] = start(routine, i);
	for (int i = 0; i < count; i++)
		sum += join(threads[i]);
	return sum;
}

static inline void *nothing(void *argument)
{
	return argument;
}

/* Returns the wait status of a child that runs `body`. Its first thread gives it a server of its own. */
static inline int in_child(void (*body)(void))
{
	int status;
	pid_t child = fork();
	if (child == 0) {
		together(1, nothing);
		body();
		_exit(0);
	}
	CHECK(waitpid(child, &status, 0) == child);
	return status;
}

/* Returns the mask that the kernel really has for a thread, in a way that the interposer cannot change. */
static inline cpu_set_t real_mask(int tid)
{
	cpu_set_t mask;
	long result = SYS_sched_getaffinity;
	CPU_ZERO(&mask);
	__asm__ volatile("syscall" : "+a"(result) : "D"((long)tid), "S"(sizeof mask), "d"(&mask) : "rcx", "r11", "memory");
	CHECK(result > 0);
	return mask;
}

/* Returns a thread's scheduling policy in the same way. */
static inline int real_policy(int tid)
{
	long result = SYS_sched_getscheduler;
	__asm__ volatile("syscall" : "+a"(result) : "D"((long)tid) : "rcx", "r11");
	return result;
}

/* The policy of a gathered thread. A program that is compiled with BATCHED expects `--policy batch`. */
#ifdef BATCHED
#define GATHERED_POLICY SCHED_BATCH
#else
#define GATHERED_POLICY SCHED_OTHER
#endif

static inline void *map_page(int protection, int sharing)
{
	void *page = mmap(NULL, 4096, protection, sharing | MAP_ANONYMOUS, -1, 0);
	CHECK(page != MAP_FAILED);
	return page;
}

static inline void handle(int signal, void (*handler)(int, siginfo_t *, void *), int flags)
{
	struct sigaction action;
	memset(&action, 0, sizeof action);
	action.sa_sigaction = handler;
	action.sa_flags = SA_SIGINFO | flags;
	OK(sigaction(signal, &action, NULL));
}

static inline struct timespec after(clockid_t clock, long milliseconds)
{
	struct timespec time;
	clock_gettime(clock, &time);
	time.tv_nsec += milliseconds * 1000000;
	time.tv_sec += time.tv_nsec / 1000000000;
	time.tv_nsec %= 1000000000;
	return time;
}

static struct {
	const char *name;
	void (*run)(void);
} cases[64];
static int case_count;

#define CASE(function)                                                 \
	static void function(void);                                    \
	__attribute__((constructor)) static void list_##function(void) \
	{                                                              \
		cases[case_count].name = #function;                    \
		cases[case_count++].run = function;                    \
	}                                                              \
	static void function(void)

int main(int argc, char **argv)
{
	const struct rlimit no_core = {0, 0};
	setrlimit(RLIMIT_CORE, &no_core);
	delegating = getenv("DELEGATING") != NULL;
	if (getenv("FUTEXD_GUEST"))
		slowness = 20;
	for (int i = 0; i < case_count; i++) {
		if (argc == 1) {
			puts(cases[i].name);
		} else if (strcmp(argv[1], cases[i].name) == 0) {
			cases[i].run();
			return 0;
		}
	}
	return argc > 1;
}
