/*
 * A test program: bdb THREADS TRANSFERS. Each thread makes transfers between accounts in a private
 * Berkeley DB environment, whose locks are then ordinary mutexes. It fails unless money is conserved.
 */
#include <db.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition) ((condition) ? 0 : (fprintf(stderr, "wrong: %s\n", #condition), exit(1), 0))
#define OK(call) CHECK((call) == 0)

enum { ACCOUNTS = 200, OPENING = 1000, MAX_THREADS = 1024 };

static long transfers;
static DB_ENV *environment;
static DB *database;

/* Adds `amount` to an account, and leaves its new balance in `balance`. */
static int pay(DB_TXN *transaction, int account, long amount, long *balance)
{
	DBT key = {.data = &account, .size = sizeof account};
	DBT value = {.data = balance, .size = sizeof *balance, .ulen = sizeof *balance, .flags = DB_DBT_USERMEM};
	int error = database->get(database, transaction, &key, &value, DB_RMW);
	if (error != 0 && error != DB_NOTFOUND)
		return error;
	*balance = (error ? 0 : *balance) + amount;
	value.size = sizeof *balance;
	return database->put(database, transaction, &key, &value, 0);
}

static void *transfer(void *id)
{
	unsigned seed = (uintptr_t)id;
	for (long done = 0, balance; done < transfers;) {
		DB_TXN *transaction;
		OK(environment->txn_begin(environment, NULL, &transaction, 0));
		int error = pay(transaction, rand_r(&seed) % ACCOUNTS, -7, &balance);
		error = error ? error : pay(transaction, rand_r(&seed) % ACCOUNTS, 7, &balance);
		CHECK(error == 0 || error == DB_LOCK_DEADLOCK);
		OK(error ? transaction->abort(transaction) : transaction->commit(transaction, 0));
		done += !error;
	}
	return NULL;
}

static void together(int count)
{
	static pthread_t threads[MAX_THREADS];
	for (int i = 0; i < count; i++)
		OK(pthread_create(&threads[i], NULL, transfer, (void *)(uintptr_t)i));
	for (int i = 0; i < count; i++)
		OK(pthread_join(threads[i], NULL));
}

int main(int count, char **arguments)
{
	CHECK(count == 3 && atoi(arguments[1]) > 0 && atoi(arguments[1]) <= MAX_THREADS);
	transfers = atol(arguments[2]);
	const int parts = DB_INIT_LOCK | DB_INIT_LOG | DB_INIT_MPOOL | DB_INIT_TXN;
	long total = 0, balance;
	DB_TXN *transaction;
	OK(db_env_create(&environment, 0));
	OK(environment->log_set_config(environment, DB_LOG_IN_MEMORY, 1));
	OK(environment->set_lg_bsize(environment, 16 << 20));
	OK(environment->set_tx_max(environment, MAX_THREADS + 1));
	OK(environment->set_lk_detect(environment, DB_LOCK_DEFAULT));
	OK(environment->open(environment, NULL, DB_CREATE | DB_PRIVATE | DB_THREAD | parts, 0));
	OK(db_create(&database, environment, 0));
	OK(database->set_pagesize(database, 512));
	OK(database->open(database, NULL, NULL, NULL, DB_BTREE, DB_CREATE | DB_THREAD | DB_AUTO_COMMIT, 0));
	for (int pass = 0; pass < 2; pass++) {
		OK(environment->txn_begin(environment, NULL, &transaction, 0));
		for (int account = 0; account < ACCOUNTS; account++) {
			OK(pay(transaction, account, pass ? 0 : OPENING, &balance));
			total += pass * balance;
		}
		OK(transaction->commit(transaction, 0));
		if (pass == 0)
			together(atoi(arguments[1]));
	}
	CHECK(total == ACCOUNTS * OPENING);
}
