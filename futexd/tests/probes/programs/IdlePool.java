import java.util.concurrent.Executors;

/** A pool that gets a job now and then. */
public class IdlePool {
    public static void main(String[] arguments) throws Exception {
        var pool = Executors.newFixedThreadPool(8);
        for (int i = 0; i < 40; i++) {
            pool.submit(() -> {}).get();
            Thread.sleep(10);
        }
        pool.shutdown();
    }
}
