/* Has the kernel patch its scheduler over and over, while other CPUs run that code. For a guest only. */
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

enum { SECONDS = 25, SLEEPERS = 6 };

static void *doze(void *unused)
{
    for (;;)
        usleep(100);
    return unused;
}

int main(void)
{
    pthread_t thread;
    for (int i = 0; i < SLEEPERS; i++)
        if (pthread_create(&thread, NULL, doze, NULL) != 0)
            return 1;

    /* Each change flips a static key. */
    int key = open("/proc/sys/kernel/sched_schedstats", O_WRONLY);
    for (time_t end = time(NULL) + SECONDS; time(NULL) < end;)
        if (pwrite(key, "1", 1, 0) != 1 || pwrite(key, "0", 1, 0) != 1)
            return 1;
    puts("alive");
    return 0;
}
