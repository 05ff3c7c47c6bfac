/* Programs that differ in how they use their primitives, or in where their code is. The first argument picks one. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define NOINLINE __attribute__((noipa))

/* GLib's headers are not needed for these. Each object is two words of zeros. */
void g_mutex_lock(void *), g_mutex_unlock(void *), g_cond_wait(void *, void *), g_cond_broadcast(void *);

static double deadline;

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

/* Runs `count` threads, each with its index, until they return. They should at the deadline. */
static void run(long count, double seconds, void *(*body)(void *))
{
	pthread_t threads[8];

	deadline = now() + seconds;
	for (long i = 0; i < count; i++)
		pthread_create(&threads[i], NULL, body, (void *)i);
	for (long i = 0; i < count; i++)
		pthread_join(threads[i], NULL);
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t job_ready = PTHREAD_COND_INITIALIZER;
static int jobs, is_closed;

/* Thread 0 gives a pool a job at every tick of a timer, thousands of times a second. Nothing waits for the results. */
static void *paced_pool(void *index)
{
	pthread_mutex_lock(&mutex);
	while (index && !is_closed)
		if (jobs)
			jobs--;
		else
			pthread_cond_wait(&job_ready, &mutex);
	pthread_mutex_unlock(&mutex);
	while (!index && !is_closed) {
		usleep(150);
		pthread_mutex_lock(&mutex);
		jobs++;
		is_closed = now() > deadline;
		pthread_mutex_unlock(&mutex);
		(is_closed ? pthread_cond_broadcast : pthread_cond_signal)(&job_ready);
	}
	return NULL;
}

static struct { _Alignas(64) atomic_int word; } spinlocks[2];
static int is_shared;

static NOINLINE void count_hit(atomic_int *word)
{
	while (atomic_exchange(word, 1))
		__builtin_ia32_pause();
	atomic_store(word, 0);
}

/* Each thread has a CPU of its own, and takes a spinlock that is either shared or its own. */
static void *spinning(void *index)
{
	cpu_set_t cpus;

	sched_getaffinity(0, sizeof(cpus), &cpus);
	for (long cpu = 0, rank = 0; cpu < CPU_SETSIZE; cpu++)
		if (CPU_ISSET(cpu, &cpus) && rank++ != (long)index)
			CPU_CLR(cpu, &cpus);
	sched_setaffinity(0, sizeof(cpus), &cpus);
	while (now() < deadline)
		for (int i = 0; i < 1000; i++)
			count_hit(&spinlocks[is_shared ? 0 : (long)index].word);
	return NULL;
}

static long glib_mutex[2], glib_guard[2], glib_condition[2];

static NOINLINE void *glib_user(void *index)
{
	g_mutex_lock(glib_guard);
	while (!index && !is_closed)
		g_cond_wait(glib_condition, glib_guard);
	g_mutex_unlock(glib_guard);
	while (now() < deadline) {
		g_mutex_lock(glib_mutex);
		usleep(1000);
		g_mutex_unlock(glib_mutex);
		usleep(50);
	}
	g_mutex_lock(glib_guard);
	is_closed = 1;
	g_cond_broadcast(glib_condition);
	g_mutex_unlock(glib_guard);
	return NULL;
}

static void (*generated)(void *, int (*)(pthread_mutex_t *));

static NOINLINE void *call_generated(void *unused)
{
	while (now() < deadline) {
		generated(&mutex, pthread_mutex_lock);
		usleep(1000);
		pthread_mutex_unlock(&mutex);
		usleep(50);
	}
	return NULL;
}

/* Takes a lock from generated code, which is named in a perf map only at the end. Prints the map's path. */
static void jit(void)
{
	/* push rbp; mov rbp, rsp; call rsi; pop rbp; ret */
	static const char code[] = "\x55\x48\x89\xe5\xff\xd6\x5d\xc3";
	void *page = mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	char path[64];
	FILE *map;

	generated = memcpy(page, code, sizeof(code));
	run(3, 0.3, call_generated);
	sprintf(path, "/tmp/perf-%d.map", getpid());
	puts(path);
	map = fopen(path, "w");
	fprintf(map, "%lx 8 generated_post\n", (long)page);
	fclose(map);
}

/* Loads a library that was built from ledger.c, runs it and unloads it. Prints where it was. */
static void use_plugin(const char *path, long rounds)
{
	void *library = dlopen(path, RTLD_NOW);
	void (*run_plugin)(long) = dlsym(library, "run");

	printf("%p\n", run_plugin);
	run_plugin(rounds);
	dlclose(library);
}

static NOINLINE void early_site(pthread_mutex_t *lock)
{
	pthread_mutex_lock(lock);
	usleep(1000);
	pthread_mutex_unlock(lock);
	usleep(50);
}

static NOINLINE void late_site(pthread_mutex_t *lock)
{
	pthread_mutex_lock(lock);
	usleep(1000);
	pthread_mutex_unlock(lock);
	usleep(50);
}

static pthread_mutex_t *heap_lock;

/* Uses a lock that has no symbol from one function, and then for longer from another. */
static void *changing_sites(void *unused)
{
	while (now() < deadline)
		(now() < deadline - 0.8 ? early_site : late_site)(heap_lock);
	return NULL;
}

static void *make_calls(void *unused)
{
	while (now() < deadline)
		getppid();
	return NULL;
}

int main(int count, char **arguments)
{
	const char *name = arguments[1];

	alarm(100);
	if (!strcmp(name, "paced-pool")) {
		run(8, 0.6, paced_pool);
	} else if (!strcmp(name, "spinlock")) {
		is_shared = !strcmp(arguments[2], "shared");
		run(2, atof(arguments[3]), spinning);
	} else if (!strcmp(name, "glib")) {
		run(4, 0.3, glib_user);
	} else if (!strcmp(name, "jit")) {
		jit();
	} else if (!strcmp(name, "plugins")) {
		use_plugin(arguments[2], 20);
		use_plugin(arguments[3], 150);
	} else if (!strcmp(name, "changing-sites")) {
		heap_lock = calloc(1, sizeof(*heap_lock));
		run(3, 1.2, changing_sites);
	} else if (!strcmp(name, "calls")) {
		run(1, 0.8, make_calls);
	} else {
		return 2;
	}
	return 0;
}
