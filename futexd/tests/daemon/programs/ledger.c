/*
 * Threads that fight over one lock until SIGTERM, and then check what they have computed.
 * SIGUSR1 makes them rest, and work again. SIGUSR2 forks, and the child does the same.
 * With an argument, its first thread ends at once.
 */
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { THREADS = 3 };

static pthread_mutex_t ledger_lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long debit, credit;
static atomic_int closing, resting;

static void *work(void *count)
{
	/* It works at least once, so that there is something to check however early it is ended. */
	do {
		if (resting) {
			usleep(50000);
			continue;
		}
		pthread_mutex_lock(&ledger_lock);
		long seen = debit;
		for (volatile int i = 0; i < 100; i++)
			;
		debit = seen + 1;
		credit--;
		pthread_mutex_unlock(&ledger_lock);
		++*(long *)count;
	} while (!closing);
	return NULL;
}

/* Returns whether to fork. */
static int run(const sigset_t *signals, long *total)
{
	pthread_t threads[THREADS];
	long counts[THREADS][16] = { 0 };
	int signal;

	closing = 0;
	for (int i = 0; i < THREADS; i++)
		pthread_create(&threads[i], NULL, work, counts[i]);
	while (!sigwait(signals, &signal) && signal == SIGUSR1)
		resting = !resting;
	closing = 1;
	for (int i = 0; i < THREADS; i++) {
		pthread_join(threads[i], NULL);
		*total += counts[i][0];
	}
	return signal == SIGUSR2;
}

static void *keep_books(void *signals)
{
	long total = 0;

	while (run(signals, &total))
		if (!fork())
			alarm(120);
	puts(total > 0 && debit == total && credit == -total ? "right" : "wrong");
	exit(0);
}

int main(int argc, char **argv)
{
	static sigset_t signals;
	pthread_t heir;

	sigemptyset(&signals);
	sigaddset(&signals, SIGTERM);
	sigaddset(&signals, SIGUSR1);
	sigaddset(&signals, SIGUSR2);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	alarm(2700);
	/* The daemon and the test should not have to queue behind it. */
	if (nice(12) < 0)
		return 1;
	if (argc == 1)
		keep_books(&signals);
	pthread_create(&heir, NULL, keep_books, &signals);
	pthread_exit(NULL);
}
