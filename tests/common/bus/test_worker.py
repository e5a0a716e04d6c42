from contextlib import contextmanager
from threading import Thread

import pytest
from msgspec import msgpack

from common.bus.envelopes import DISMISS, JobEnvelope, JobReplyEnvelope, encode
from common.bus.jobs import DiscardJob, DoneReply
from common.bus.sockets import bound_socket, connected_socket
from common.bus.worker import WorkerLoop
from common.model.diagnostics import Diagnostic, DiagnosticError
from common.model.errors import ReplicaLostError, StoreError
from common.runtime.data_dir import DataDir
from common.runtime.process import FleetProcess

JOB = encode(JobEnvelope("run-1", 60, DiscardJob()))


@contextmanager
def running_worker(folder, *errors):
    """Yields a function from a frame to its reply. The handler first raises these errors."""
    data_dir, remaining = DataDir(folder), list(errors)
    data_dir.create()
    process = FleetProcess(data_dir, "piq-1", "piq")
    process.ready = lambda: None  # it would change this process's garbage collector

    def handle(_job, _check):
        if remaining:
            raise remaining.pop(0)
        return DoneReply()

    def exchange(frame):
        mir.send_multipart([peer, frame])
        return msgpack.decode(
            mir.recv_multipart()[1], type=JobReplyEnvelope[DoneReply | Diagnostic]
        )

    with bound_socket(data_dir, "mir") as mir, connected_socket(data_dir, "mir") as socket:
        worker = WorkerLoop(process, socket, handle)
        thread = Thread(target=worker.run)
        thread.start()
        peer, _hello = mir.recv_multipart()
        try:
            yield exchange
        finally:
            worker.leave()
            mir.recv_multipart()
            mir.send_multipart([peer, DISMISS])
            thread.join()


@pytest.mark.parametrize(
    ("error", "diagnostic"),
    [
        (DiagnosticError(114, "9999"), Diagnostic(114, "9999")),
        (StoreError("at /secret"), Diagnostic(2, "the catalogue is unavailable, in request run-1")),
        (KeyError("secret"), Diagnostic(2, "KeyError in request run-1")),
    ],
)
def test_a_job_that_raises_is_refused_and_the_next_is_done(tmp_path, error, diagnostic):
    with running_worker(tmp_path, error) as exchange:
        assert exchange(JOB) == JobReplyEnvelope(diagnostic, refused=True)
        assert exchange(JOB) == JobReplyEnvelope(DoneReply(), refused=False)


def test_a_job_whose_replica_is_lost_is_tried_again(tmp_path):
    with running_worker(
        tmp_path, ReplicaLostError("first"), ReplicaLostError("second")
    ) as exchange:
        assert exchange(JOB) == JobReplyEnvelope(DoneReply(), refused=False)


def test_a_job_that_cannot_be_decoded_is_refused(tmp_path):
    with running_worker(tmp_path) as exchange:
        reply = exchange(encode(["JobEnvelope", "run-1"]))
    assert (reply.outcome.code, reply.refused) == (2, True)
