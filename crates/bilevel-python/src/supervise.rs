//! Runs the solver on a thread of its own, while the calling thread serves the interpreter.
//!
//! Python handles signals on its main thread alone, and a notebook routes output by the thread that
//! prints. So the caller waits without the interpreter lock, and takes it only to look for signals
//! and to run the observer.

use crate::{refusal, reports};
use bilevel::{Error, Progress, Solver};
use pyo3::prelude::*;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

/// How long Ctrl-C may go unnoticed.
const POLL: Duration = Duration::from_millis(30);
/// That of a main thread on Linux. Rust gives other threads less.
const STACK_BYTES: usize = 8 << 20;

/// An iteration's progress, its x and y in one vector, and where to reply whether to stop.
type Iteration = (Progress, Vec<f64>, Sender<bool>);

/// Does `work` with `solver`. An exception of a signal handler or of the `observer` cancels it, and
/// is raised once the work has ended.
pub fn supervise<R: Send>(
    py: Python,
    solver: Solver,
    observer: Option<Py<PyAny>>,
    work: impl FnOnce(&Solver) -> Result<R, Error> + Send,
) -> PyResult<R> {
    let (cancel, (sender, iterations)) = (Arc::new(AtomicBool::new(false)), channel());
    let mut solver = solver.cancel_flag(Arc::clone(&cancel));
    if observer.is_some() {
        let sender: Sender<Iteration> = sender.clone();
        solver = solver.observer(move |progress, x, y| {
            let (reply, stop) = channel();
            _ = sender.send((*progress, [x, y].concat(), reply));
            if stop.recv() == Ok(false) {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        });
    }
    let worker = move || {
        // The channel closes when this thread ends, even by a panic.
        let _open = sender;
        work(&solver)
    };
    let observer = observer.as_ref();
    py.detach(move || {
        std::thread::scope(|scope| {
            let builder = std::thread::Builder::new().stack_size(STACK_BYTES);
            let worker = builder.spawn_scoped(scope, worker)?;
            let served = serve(iterations, observer).inspect_err(|_| cancel.store(true, Relaxed));
            let result = worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            served.and_then(|()| result.map_err(refusal))
        })
    })
}

/// Answers the worker until it ends, or until Python raises an exception.
fn serve(iterations: Receiver<Iteration>, observer: Option<&Py<PyAny>>) -> PyResult<()> {
    loop {
        let iteration = match iterations.recv_timeout(POLL) {
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            received => received.ok(),
        };
        Python::attach(|py| {
            if let Some(((progress, point, reply), observer)) = iteration.zip(observer) {
                let stop = observer.call1(py, (reports::progress(py, &progress)?, point))?;
                _ = reply.send(stop.is_truthy(py)?);
            }
            py.check_signals()
        })?;
    }
}
