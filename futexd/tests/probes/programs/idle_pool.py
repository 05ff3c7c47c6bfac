"""Pools that get a job now and then."""
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

jobs = queue.SimpleQueue()


def serve():
    while jobs.get():
        pass


for _ in range(4):
    threading.Thread(target=serve).start()
with ThreadPoolExecutor(4) as pool:
    list(pool.map(time.sleep, [0.01] * 4))
    for _ in range(40):
        jobs.put(True)
        pool.submit(len, "job").result()
        time.sleep(0.01)
for _ in range(4):
    jobs.put(False)
