"""Runs RQ jobs, some retried and some dependent, on two workers. Argument: a port."""

import multiprocessing
import sys

import redis
import rq

JOBS = 12


def connect():
    return redis.Redis(host="127.0.0.1", port=int(sys.argv[1]))


def square(number):
    client = rq.get_current_job().connection
    if number % 4 == 0 and client.hincrby("attempts", number) == 1:
        raise RuntimeError("the first attempt fails")
    client.hincrby("finished", number)
    return number * number


class Worker(rq.Worker):
    def unsubscribe(self):
        """Skips a wait of up to a minute at exit, which a direct connection has too."""


def work():
    Worker(["default"], connection=connect()).work(burst=True)


def main():
    client = connect()
    queue = rq.Queue(connection=client)
    jobs = []
    for number in range(JOBS):
        after = jobs[-1] if number % 3 == 2 else None
        jobs.append(queue.enqueue("rq_jobs.square", number, retry=rq.Retry(2), depends_on=after))
    workers = [multiprocessing.Process(target=work) for _ in range(2)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [job.return_value(refresh=True) for job in jobs] == [n * n for n in range(JOBS)]
    assert client.hvals("finished") == [b"1"] * JOBS


if __name__ == "__main__":
    main()
