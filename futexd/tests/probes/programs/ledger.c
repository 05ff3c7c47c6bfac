/* Three threads take turns on one mutex, which each holds for a millisecond. Usage: ledger ROUNDS [daemon]
 *
 * Built as a library with -DPLUGIN, it has only `run`. LOCK and POST rename the mutex and the function that takes it. */
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#ifndef LOCK
#define LOCK ledger_lock
#define POST post_entry
#endif

static pthread_mutex_t LOCK = PTHREAD_MUTEX_INITIALIZER;
static volatile int entries;

/* This is always inlined, so only debug information has its name. */
static inline __attribute__((always_inline)) void open_ledger(void)
{
	pthread_mutex_lock(&LOCK);
	entries++;
}

static __attribute__((noipa)) void ledger_unlock(void)
{
	pthread_mutex_unlock(&LOCK);
	entries++;
}

static __attribute__((noipa)) void POST(void)
{
	open_ledger();
	usleep(1000);
	ledger_unlock();
	usleep(50);
}

static void *clerk(void *rounds)
{
	for (long round = 0; round < (long)rounds; round++)
		POST();
	return NULL;
}

void run(long rounds)
{
	pthread_t threads[3];

	for (int i = 0; i < 3; i++)
		pthread_create(&threads[i], NULL, clerk, (void *)rounds);
	for (int i = 0; i < 3; i++)
		pthread_join(threads[i], NULL);
}

#ifndef PLUGIN
int main(int count, char **arguments)
{
	if (count > 2 && (daemon(1, 0) || usleep(200000)))
		return 1;
	alarm(100);
	run(atol(arguments[1]));
	return 0;
}
#endif
