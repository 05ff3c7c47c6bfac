/* A library with names that the interposer has too: a wait without a version, as a sanitizer's, and a variable. */
void *dlvsym(void *handle, const char *name, const char *version);

int sigset;
static int waits;

int pthread_cond_wait(void *condition, void *mutex)
{
	int (*next)(void *, void *) = dlvsym((void *)-1, "pthread_cond_wait", "GLIBC_2.3.2");
	waits++;
	return next(condition, mutex);
}

int neighbours_waits(void)
{
	return waits;
}

int use_sigset(void)
{
	return ++sigset;
}
