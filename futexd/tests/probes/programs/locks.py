"""Threads that fight over the GIL and over a lock, beside a pool that has nothing to do."""
import queue
import threading
import time

lock = threading.Lock()
jobs = queue.Queue()


def work():
    for _ in range(20):
        with lock:
            time.sleep(0.005)
    end = time.monotonic() + 0.5
    while time.monotonic() < end:
        pass


for _ in range(8):
    threading.Thread(target=jobs.get, daemon=True).start()
workers = [threading.Thread(target=work) for _ in range(4)]
for worker in workers:
    worker.start()
for worker in workers:
    worker.join()
