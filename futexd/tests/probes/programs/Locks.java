import java.util.concurrent.Executors;

/** Threads that fight over a monitor, beside a pool that has nothing to do. */
public class Locks {
    static synchronized void slow() {
        for (long end = System.nanoTime() + 2_000_000; System.nanoTime() < end;) {}
    }

    public static void main(String[] arguments) throws InterruptedException {
        var pool = Executors.newFixedThreadPool(8);
        for (int i = 0; i < 8; i++) pool.submit(() -> {});
        var workers = new Thread[4];
        for (int i = 0; i < workers.length; i++) {
            workers[i] = new Thread(() -> { for (int n = 0; n < 150; n++) slow(); }, "teller-" + i);
            workers[i].start();
        }
        for (var worker : workers) worker.join();
        pool.shutdown();
    }
}
