/*
 * Tellers pay into an account, and a customer waits until there is enough.
 *
 *   cc bank.c $(pkg-config --cflags --libs futexd-rcl) -pthread
 */
#include <futexd_rcl.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

enum { TELLERS = 4, PAYMENTS = 10000 };

static rcl_lock *lock;
static rcl_cond *paid;
static intptr_t balance;

static void *pay_in(void *amount)
{
	balance += (intptr_t)amount;
	if (balance % PAYMENTS == 0)
		rcl_cond_signal(paid);
	return NULL;
}

static void *withdraw(void *amount)
{
	while (balance < (intptr_t)amount)
		rcl_cond_wait(paid, lock);
	balance -= (intptr_t)amount;
	return amount;
}

static void *teller(void *unused)
{
	for (int i = 0; i < PAYMENTS; i++)
		rcl_run(lock, pay_in, (void *)1);
	return unused;
}

int main(void)
{
	pthread_t tellers[TELLERS];
	struct rcl_stats stats;
	rcl_pool *pool;
	int error = rcl_pool_create(&pool, 1);

	if (error) {
		fprintf(stderr, "cannot start a server: %s\n", strerror(error));
		return 1;
	}
	lock = rcl_lock_create(pool);
	paid = rcl_cond_create();

	for (int i = 0; i < TELLERS; i++)
		pthread_create(&tellers[i], NULL, teller, NULL);
	intptr_t cash = (intptr_t)rcl_run(lock, withdraw, (void *)(TELLERS * PAYMENTS));
	for (int i = 0; i < TELLERS; i++)
		pthread_join(tellers[i], NULL);

	rcl_pool_stats(pool, 0, &stats);
	printf("withdrew %ld, leaving %ld\n", (long)cash, (long)balance);
	printf("%lu requests on CPU %u\n", (unsigned long)stats.requests, stats.cpu);
	rcl_cond_destroy(paid);
	rcl_lock_destroy(lock);
	rcl_pool_destroy(pool);
	return 0;
}
