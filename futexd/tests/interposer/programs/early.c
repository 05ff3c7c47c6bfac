/*
 * A library whose constructor runs before the interposer's, and whose allocator takes a mutex, as
 * jemalloc's does. The loader and the interposer both call it.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t);

static pthread_mutex_t heap = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP, early = PTHREAD_MUTEX_INITIALIZER;

/* The mutex fails if it is taken twice, so an allocation on the lock path would abort. */
#define LOCKED(allocation)                                                          \
	void *memory = pthread_mutex_lock(&heap) ? (abort(), NULL) : allocation; \
	return pthread_mutex_unlock(&heap) ? (abort(), NULL) : memory

void *malloc(size_t size)
{
	LOCKED(__libc_malloc(size));
}

void *calloc(size_t count, size_t size)
{
	LOCKED(__libc_calloc(count, size));
}

static void *wait_for_constructor(void *unused)
{
	pthread_mutex_lock(&early);
	pthread_mutex_unlock(&early);
	return malloc(1);
}

__attribute__((constructor)) static void construct(void)
{
	pthread_t thread;
	void *result;
	signal(SIGURG, SIG_IGN);
	dlsym(RTLD_NEXT, "no such symbol");
	if (pthread_mutex_lock(&early) || pthread_create(&thread, NULL, wait_for_constructor, NULL) ||
	    pthread_mutex_unlock(&early) || pthread_join(thread, &result) || !result)
		abort();
}
