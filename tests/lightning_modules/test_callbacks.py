import multiprocessing
import time

from lightning_modules.callbacks import Checkpoints


def work(done, release):
    while time.process_time() < 0.5:
        pass
    done.set()
    release.wait()


def test_a_loaders_processor_time_counts_while_it_lives_and_after(tmp_path):
    callback, context = Checkpoints(tmp_path / "last.ckpt", 1, None), multiprocessing.get_context("fork")
    before, done, release = callback.state_dict()["cpu_seconds"], context.Event(), context.Event()
    worker = context.Process(target=work, args=(done, release))
    worker.start()
    done.wait()
    living = callback.state_dict()["cpu_seconds"] - before
    release.set()
    worker.join()
    assert 0.45 < living <= callback.state_dict()["cpu_seconds"] - before + 0.05
