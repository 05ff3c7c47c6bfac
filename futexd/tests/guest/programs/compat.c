/* A 32-bit parent wakes its sleeping child 20 times. It needs no 32-bit libc. */
enum { EXIT = 1, FORK = 2, WAITPID = 7, OLD_MMAP = 90, NANOSLEEP = 162, FUTEX = 240 };
enum { WAIT, WAKE, WAKES = 20 };

static long call(long number, long a, long b, long c)
{
	__asm__ volatile("int $0x80" : "+a"(number) : "b"(a), "c"(b), "d"(c), "S"(0) : "memory");
	return number;
}

void _start(void)
{
	long shared_page[] = { 0, 4096, 3, 0x21, -1, 0 }, pause[] = { 0, 20 * 1000 * 1000 };
	long word = call(OLD_MMAP, (long)shared_page, 0, 0);
	long child = call(FORK, 0, 0, 0);

	for (int done = 0; done < WAKES;) {
		if (child) {
			call(NANOSLEEP, (long)pause, 0, 0);
			done += call(FUTEX, word, WAKE, 1);
		} else {
			done += call(FUTEX, word, WAIT, 0) == 0;
		}
	}
	call(WAITPID, child, 0, 0);
	call(EXIT, 0, 0, 0);
}
